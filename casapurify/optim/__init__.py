"""Convex optimisation, which knows no astronomy.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
