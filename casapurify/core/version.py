"""Versions of the package and of the files that it stores."""

VERSION = "0.1.0"

# Of the summary, the restart state and the calibration file.
FORMAT_VERSION = 1
