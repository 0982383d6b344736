"""Judging an image: how far it is from the thermal noise, why, and what would help."""
