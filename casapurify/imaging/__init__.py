"""The major cycle, and the paths that pose the convex problem for the pixels.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
