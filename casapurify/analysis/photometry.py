"""The noise of a sum over pixels, whose neighbours share their noise."""

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam


def beam_scatter(weights: Array, beam: Beam, steps: Array) -> float:
    """√(wᵀBw): the rms of Σ w·n for weights (y, x), if the noise n has an rms of one and the beam's correlation B.

    `steps` (2, 2) has the radians east and north of a step along x, and of one along y.
    """
    overlaps, offsets = _overlaps(weights)
    east, north = np.moveaxis(offsets[..., ::-1] @ steps, -1, 0)
    return float(np.sqrt(np.sum(overlaps * beam.sample(east, north))))


def psf_scatter(weights: Array, psf: Array) -> float:
    """The same if the noise is correlated as the `psf` (y, x) is, whose peak is on its middle pixel."""
    overlaps, offsets = _overlaps(weights)
    pixels = offsets + np.array(psf.shape) // 2
    is_known = ((pixels >= 0) & (pixels < psf.shape)).all(axis=-1)
    variance = np.nansum(overlaps[is_known] * psf[*pixels[is_known].T])
    # A PSF that is cut off at the image's edge can seem to take away all the noise of a large region.
    return float(np.sqrt(max(variance, overlaps[0, 0])))


def _overlaps(weights: Array) -> tuple[Array, Array]:
    """Σ_p w(p)·w(p + d) for each offset d, and those offsets (…, 2) as y and x."""
    shape = [fft.good_size(2 * size - 1, True) for size in weights.shape]
    overlaps = np.fft.irfft2(np.abs(np.fft.rfft2(weights, shape)) ** 2, shape)
    lags = (np.rint(np.fft.fftfreq(size) * size).astype(int) for size in shape)
    return overlaps, np.stack(np.meshgrid(*lags, indexing="ij"), axis=-1)
