"""Solving for the signal chain against a fixed sky.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
