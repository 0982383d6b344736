"""Poses the problem: path, noise level, reweighting and major cycles.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
