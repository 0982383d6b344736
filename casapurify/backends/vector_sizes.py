"""The sizes that the vector instructions of `lanes.py` and `footprint.py` are written for."""

LANES = 8
SLOT = 2 * LANES
"""The floats that one value of `lanes.py` takes."""

WIDTH, DEGREE = 8, 7
"""The cells across a sample's footprint, and the degree of its kernel's polynomials."""
