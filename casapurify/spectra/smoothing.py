"""Smoothing on the scale of the beam. A width is a Gaussian's deviation in pixels."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import fit_beam
from casapurify.core.smoothing import smoothed
from casapurify.model.visibility_term import VisibilityTerm

# This many pixels along each side hold the PSF's main lobe.
_PSF_SIDE = 128


def beam_width(data: VisibilityTerm) -> float:
    """Return the width of the round Gaussian that has the beam's area."""
    grid = data.grid.resized(min(data.grid.ny, _PSF_SIDE), min(data.grid.nx, _PSF_SIDE))
    beam = fit_beam(data.psf.of_first_plane(grid), grid)
    return float(np.sqrt(beam.area / (2 * np.pi * grid.dx * grid.dy)))


def pixels_in_beam(width: float) -> float:
    """Return the factor from Jy/pixel to Jy/beam."""
    return max(2 * np.pi * width**2, 1)


def local_mean(sums: Array, weights: Array, width: float, *, least: float, fallback: float) -> Array:
    """Return Σ sums / Σ weights nearby. Below a weight of `least` it gives way to a wider mean, then to `fallback`."""
    mean = np.full((1, 1), fallback)
    for scale in (4 * width, width):
        total, weight = smoothed(np.array([sums, weights], float), scale)
        mean = (total + least * mean) / (np.maximum(weight, 0) + least)
    return mean.astype(np.float32)
