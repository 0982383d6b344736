"""The beam, restoration, polarization maps, writers and plots.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
