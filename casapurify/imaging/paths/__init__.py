"""The ways to pose the convex problem for the pixels of one field.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
