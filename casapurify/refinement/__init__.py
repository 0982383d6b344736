"""The steps of the major cycle, each of which improves one thing from the exact residual.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
