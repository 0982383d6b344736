"""Finding points in an image, fitting them to the data, and their errors.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
