"""Calibration solutions in files: CASA tables and h5parm.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
