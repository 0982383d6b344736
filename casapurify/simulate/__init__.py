"""Skies, coverages and writing a Measurement Set.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
