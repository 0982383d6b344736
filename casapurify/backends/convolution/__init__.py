"""Convolving an image with a PSF.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
