"""What averaging has taken off the peaks of the pixels' emission, which is not corrected."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.maxima import local_maxima
from casapurify.core.smoothing import smoothed
from casapurify.model.equation.smearing import KINDS
from casapurify.model.streaks import streak_covariances
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.spectra.smoothing import pixels_in_beam

# It matters from this share of a peak, and this many σ.
_LEAST_LOSS = 0.05
_LEAST_SIGMAS = 5.0
_MOST_PEAKS = 50


def peak_losses(data: VisibilityTerm, places: Array, beam_width: float) -> Array:
    """(place, kind): the share of its peak that a point loses. `beam_width` is the beam's deviation in pixels."""
    variances = np.trace(streak_covariances(data, places), axis1=2, axis2=3)
    return 1 - 1 / np.sqrt(1 + variances / (beam_width**2 * data.grid.dx * data.grid.dy))


def smearing_loss(data: VisibilityTerm, image: Array, sigma: float, beam_width: float) -> dict[str, float]:
    """The worst loss among the peaks of an `image` (y, x) in Jy/pixel, for each kind of smearing that matters."""
    smearing, grid = data.equation.smearing, data.grid
    corners = grid.places_of(np.array([[0, 0], [0, grid.nx], [grid.ny, 0], grid.shape])).clip(-0.7, 0.7)
    if smearing is None or not image.any() or peak_losses(data, corners, beam_width).max() < _LEAST_LOSS:
        return {}
    restored = smoothed(np.abs(image), beam_width) * pixels_in_beam(beam_width)
    pixels = local_maxima(restored, _LEAST_SIGMAS * sigma)[:_MOST_PEAKS]
    # Only the part of a peak that is as sharp as the beam is lost.
    sharp = 2 * (restored - smoothed(restored, np.sqrt(2) * beam_width))[*pixels.T]
    losses = peak_losses(data, grid.places_of(pixels), beam_width)
    losses *= (losses > _LEAST_LOSS) & (losses * sharp[:, None] > _LEAST_SIGMAS * sigma)
    worst = losses.max(axis=0, initial=0).tolist()
    return {kind: loss for kind, loss in zip(KINDS, worst, strict=True) if loss and smearing.present.get(kind, True)}
