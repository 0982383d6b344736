"""Leakage and gains, solved with the image.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
