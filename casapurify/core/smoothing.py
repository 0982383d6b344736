"""Smoothing images."""

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array


def smoothed(images: Array, width: float) -> Array:
    """Convolve images (…, y, x) with a Gaussian of unit sum and a deviation of `width` pixels. Nothing wraps."""
    ny, nx = images.shape[-2:]
    padded_ny, padded_nx = (fft.good_size(size + min(int(4 * width), size), True) for size in (ny, nx))
    padded = np.zeros((*images.shape[:-2], padded_ny, padded_nx), images.dtype)
    padded[..., :ny, :nx] = images
    squared_frequency = np.fft.fftfreq(padded_ny)[:, None] ** 2 + np.fft.rfftfreq(padded_nx) ** 2
    taper = np.exp(-2 * (np.pi * width) ** 2 * squared_frequency)
    spectrum = fft.r2c(padded, axes=(-2, -1)) * taper.astype(images.dtype)
    return fft.c2r(spectrum, axes=(-2, -1), lastsize=padded_nx, forward=False, inorm=2)[..., :ny, :nx]
