"""Sparse imaging."""
