"""Primary beams.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
