"""Fitting the terms that vary with direction to a fixed sky."""
