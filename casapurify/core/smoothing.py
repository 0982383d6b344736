"""Smoothing images."""

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array


def smoothed(images: Array, width: float) -> Array:
    """Convolve images (…, y, x) with a Gaussian of unit sum and a deviation of `width` pixels. Nothing wraps."""
    ny, nx = images.shape[-2:]
    padded_ny, padded_nx = (fft.good_size(size + min(int(4 * width), size), True) for size in (ny, nx))
    down, along = (
        np.exp(-2 * (np.pi * width * frequencies) ** 2).astype(images.dtype)
        for frequencies in (np.fft.fftfreq(padded_ny), np.fft.rfftfreq(padded_nx))
    )
    # A wide Gaussian passes only the first few columns of the spectrum.
    along = along[along > np.finfo(images.dtype).eps ** 2]
    rows = np.fft.rfft(images, padded_nx)[..., : len(along)] * along
    rows = np.fft.ifft(np.fft.fft(rows, padded_ny, axis=-2) * down[:, None], axis=-2)[..., :ny, :]
    return np.fft.irfft(rows, padded_nx)[..., :nx].astype(images.dtype, copy=False)
