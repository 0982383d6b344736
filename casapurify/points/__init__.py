"""Finding compact sources, fitting them to the visibilities, and their errors.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
