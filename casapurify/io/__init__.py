"""Reading and writing files.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
