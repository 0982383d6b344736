"""Visibilities in memory, whatever file they came from.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
