"""Fourier transforms: the gridders, direct sums and convolution.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
