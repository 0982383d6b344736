"""CASA and FITS images, regions and source lists.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
