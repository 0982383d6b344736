"""Versions of the package and of the files that it stores."""

VERSION = "0.1.0"

# Of the summary, the restart state, the calibration file and the points in a model image.
FORMAT_VERSION = 3
