"""Searching an image for compact sources, and moving them from the pixels to the points and back."""
