"""What every layer shares: array types, the pixel grid, units, threads and ranks.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
