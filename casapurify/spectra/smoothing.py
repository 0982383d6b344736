"""Smoothing on the scale of the beam."""

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array


def smoothed(images: Array, width: float) -> Array:
    """(…, y, x) under a Gaussian of unit sum and this deviation in pixels. Nothing wraps around."""
    ny, nx = images.shape[-2:]
    py, px = (fft.good_size(size + min(int(4 * width), size), True) for size in (ny, nx))
    padded = np.zeros((*images.shape[:-2], py, px), images.dtype)
    padded[..., :ny, :nx] = images
    blob = np.exp(-2 * (np.pi * width) ** 2 * (np.fft.fftfreq(py)[:, None] ** 2 + np.fft.rfftfreq(px) ** 2))
    spectrum = fft.r2c(padded, axes=(-2, -1)) * blob.astype(images.dtype)
    return fft.c2r(spectrum, axes=(-2, -1), lastsize=px, forward=False, inorm=2)[..., :ny, :nx]


def local_mean(sums: Array, weights: Array, width: float, least: float, fallback: float) -> Array:
    """Σ sums / Σ weights nearby. Below a weight of `least` it gives way to a wider mean, then to `fallback`."""
    mean = np.full((1, 1), fallback)
    for scale in (4 * width, width):
        total, weight = smoothed(np.array([sums, weights], float), scale)
        mean = (total + least * mean) / (np.maximum(weight, 0) + least)
    return mean.astype(np.float32)
