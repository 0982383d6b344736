"""The picture of a result, and that of its fit.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
