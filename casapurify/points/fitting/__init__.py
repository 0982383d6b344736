"""Fitting the points to the visibilities."""
