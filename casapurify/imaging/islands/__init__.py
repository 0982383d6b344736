"""Solving a large field on the parts of it that hold emission.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
