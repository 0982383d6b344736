"""Solving for the station terms, as a step of the major cycle.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
