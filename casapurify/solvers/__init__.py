"""Splitting algorithms. They know operators and proximal maps, and no astronomy.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
