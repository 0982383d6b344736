"""Where the model's Faraday depths do not describe the sky."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.sky import Sky
from casapurify.spectra.faraday import Sightlines, synthesis, trial_depths

# What is left in Faraday depth must be this many σ, which noise does not reach at any place or depth.
_SIGMAS = 7.0
# It must be this share of the place's polarization, or it hardly matters.
_SHARE_OF_PLACE = 0.03
# It must be this share of the highest that is left anywhere, whose sidelobes it could be.
_SIDELOBES = 0.3
# In σ, and in beams: what is left matters if it is this bright, or this widespread.
BRIGHT_UNFITTED = 15.0
WIDE_UNFITTED = 8.0


def unfitted_polarization(
    data: VisibilityTerm, sky: Sky, limits: tuple[float, float], *, width: float, sigma: float
) -> Array | None:
    """Return the residual's peak in Faraday depth, (y, x) in Jy/beam, around the places where it is real.

    It is NaN elsewhere, and None if it is real nowhere. `width` is the beam's deviation in pixels.
    """
    assert sky.spectra
    grid = data.grid
    lines = Sightlines.of(data, sky, sky.spectra.band, width=width, sigma=sigma, rough=False)
    peaks = np.abs(synthesis(lines.band, lines.residual, trial_depths(lines.band, limits))).max(axis=0)
    least = sigma * least_unfitted(lines, peaks.max(initial=0) / sigma, sigma)
    marked = (peaks > least) & grid.contains(lines.places)
    if not marked.any():
        return None
    image = np.full(grid.shape, np.nan, np.float32)
    reach = lines.spacing // 2 + 1
    for y, x, peak in zip(*grid.nearest(lines.places[marked]), peaks[marked], strict=True):
        box = image[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
        np.fmax(box, peak, out=box)
    return image


def least_unfitted(lines: Sightlines, highest: float, sigma: float) -> Array:
    """Return what a peak of the residual must reach at each place to be real, in σ. `highest` is that of all."""
    return np.maximum(_SHARE_OF_PLACE * np.abs(lines.model).mean(axis=0) / sigma, max(_SIGMAS, _SIDELOBES * highest))
