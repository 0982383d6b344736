"""The steps of the major cycle, which revise all but the pixels.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
