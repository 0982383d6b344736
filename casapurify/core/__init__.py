"""What every layer shares: array types, the pixel grid, the restoring beam, directions and units.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
