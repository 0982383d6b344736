"""The gridding kernel I₀(β√(1 − d²)) / I₀(β), where d runs from −1 to 1 across a footprint (Beatty et al. 2005)."""

from functools import cache, lru_cache

import numpy as np

from casapurify.backends.facets.gridding_kernels import DEGREE, WIDTH
from casapurify.core.arrays import Array

# With the image padded by this factor, the transform is right to 10⁻⁵.
_FINE_PADDING = 1.55
# This one is quicker.
_COARSE_PADDING = 1.25
# The coarse padding serves from this accuracy on.
_COARSE_ACCURACY = 1e-3


def padding_for(accuracy: float) -> float:
    """Return how many times larger than the image the uv grid must be, along each axis."""
    return _COARSE_PADDING if accuracy >= _COARSE_ACCURACY else _FINE_PADDING


@cache
def tap_polynomials(padding: float) -> Array:
    """Fit the kernel at each cell of a footprint as a polynomial in the sample's place between two cells.

    The place runs from −1 to 1. The result is (power, cell), from the highest power down.
    """
    nodes = 4 * DEGREE
    places = np.cos(np.pi * (np.arange(nodes) + 0.5) / nodes)
    distances = (np.arange(WIDTH) - (WIDTH - 1) / 2 - places[:, None] / 2) * 2 / WIDTH
    beta = _beta(padding)
    values = np.i0(beta * np.sqrt(1 - distances**2)) / np.i0(beta)
    return np.array(np.polyfit(places, values, DEGREE), np.float32, order="C")


@lru_cache(64)
def grid_correction(pixels: int, cells: int, padding: float) -> Array:
    """Return one over the kernel's Fourier transform, at each pixel along an axis whose uv grid has so many cells."""
    beta = _beta(padding)
    offsets = np.arange(pixels) - pixels // 2
    root = np.sqrt(beta**2 - (np.pi * WIDTH * offsets / cells) ** 2)
    return np.array(np.i0(beta) * root / np.sinh(root) / WIDTH, np.float32)


def _beta(padding: float) -> float:
    """Return the β with the least aliasing, by Beatty's formula."""
    return float(np.pi * np.sqrt((WIDTH * (1 - 0.5 / padding)) ** 2 - 0.8))
