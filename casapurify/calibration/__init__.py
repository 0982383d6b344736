"""The solvers for station terms, and the measures of bad data.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
