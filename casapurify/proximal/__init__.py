"""Convex functions and their proximal maps.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
