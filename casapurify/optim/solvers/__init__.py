"""Splitting algorithms.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
