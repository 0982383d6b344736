"""Sharing work among threads and among the ranks of MPI.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
