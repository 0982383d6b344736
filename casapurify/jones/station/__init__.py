"""The Jones terms that are the same in every direction, and are solved with the image.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
