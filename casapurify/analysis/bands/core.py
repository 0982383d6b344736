"""Where a jet's core lies in one band."""

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.optimize import minimize

from casapurify.analysis.bands.band_image import BandImage, Surface
from casapurify.core.arrays import Array
from casapurify.core.beam import Beam

# The model is looked at under round beams of these shares of the band's minor axis.
_RESOLUTIONS = (0.4, 0.7)
# A peak is no ripple if it has this share of the highest one within a beam.
_LEAST_SHARE = 0.3


def core_of(image: BandImage, near: Array) -> tuple[Array, Array]:
    """The model's peak that is nearest to a place, and its covariance.

    The inner jet pulls the peak downstream, and more so under a wider beam. That difference is counted as an error.
    """
    grid = image.grid
    peaks = []
    for share in _RESOLUTIONS:
        width = max(share * image.beam.minor, 2.5 * max(grid.dx, grid.dy))
        surface = Surface(image.restore(Beam(width, width))[:1], grid, Beam(width, width))
        near, height = _summit(surface, _nearest_peak(surface, near, image.beam.major))
        peaks.append(near)
    thermal = 2 * image.beam.covariance * (image.noise[0] / height) ** 2
    return peaks[0], thermal + np.outer(peaks[1] - peaks[0], peaks[1] - peaks[0])


def _nearest_peak(surface: Surface, place: Array, reach: float) -> Array:
    plane, places = surface.planes[0], surface.grid.places
    distances = np.linalg.norm(places - place, axis=-1)
    least = _LEAST_SHARE * plane[distances <= max(reach, distances.min())].max()
    is_peak = (plane == maximum_filter(plane, 3)) & (plane >= least)
    return places[is_peak][distances[is_peak].argmin()]


def _summit(surface: Surface, start: Array) -> tuple[Array, float]:
    width = surface.beam.minor
    found = minimize(
        lambda move: -surface.at((start + width * move)[None])[0, 0],
        np.zeros(2),
        method="Nelder-Mead",
        options={"initial_simplex": 0.2 * np.eye(3, 2), "xatol": 1e-4},
    )
    return start + width * found.x, float(-found.fun)
