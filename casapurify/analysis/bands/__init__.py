"""Measurements across the images of bands that lie far apart."""
