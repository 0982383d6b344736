"""Convex functions, each known by its proximal map.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
