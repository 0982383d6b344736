"""A gridder that cuts the image into facets, for the passes in the middle of a solve.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
