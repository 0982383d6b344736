"""From what the user gave to the grid, the channels, the beams, the masks and the start.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
