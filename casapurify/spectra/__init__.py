"""Learning a sky's spectral indices and rotation measures from its model and its residual.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
