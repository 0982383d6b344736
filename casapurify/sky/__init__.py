"""The model of the sky, as a sum of components.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
