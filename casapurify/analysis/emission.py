"""Finding sources in a restored image: peaks that have the beam's shape, and patches of wider emission."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import Grid, Window
from casapurify.core.maxima import local_maxima

DETECTED = 6.0
"""In σ: what noise does not reach anywhere in a large image."""
# In the beam's FWHM: a peak is fitted out to this radius.
_FIT_RADIUS = 1.3
# It is a point if it is this many times the rms that the fit leaves, and if its variance is at most this share more
# than the beam's.
_CLEAR = 25.0
_WIDER = 0.15
# In σ: a patch reaches as far as the model is above this, and a beam further.
_OUTLINE = 1.0
# Two pieces are the lobes of one source if the gap between them is less than the shorter, if their fluxes are within
# this factor, and if each has its peak on the far side of its middle, within the angle that has this cosine.
_LIKE_FLUXES = 4.0
_OUTWARD = 0.8
# A piece is a fragment of one that has this many times its flux, and is within this share of that one's length.
_DOMINANT = 10.0
_NEAR = 0.25


@dataclass(frozen=True, eq=False)
class Peaks:
    places: Array  # (peak, 2): l and m
    heights: Array  # (Stokes, peak), in Jy/beam above the background
    noise_gain: float
    """The error of a height, over the image's noise."""


@dataclass(frozen=True, eq=False)
class Patch:
    """The pixels of one source: a `mask` on a `window`."""

    window: Window
    mask: Array


def point_like_peaks(planes: Array, grid: Grid, beam: Beam, sigma: float) -> Peaks:
    """Those of the first of some planes (Stokes, y, x) that the beam fits, on a background that may be curved."""
    reach = np.ceil(_FIT_RADIUS * beam.major / np.array([grid.dy, grid.dx])).astype(int)
    pixels = local_maxima(planes[0], DETECTED * sigma)
    pixels = pixels[((pixels >= reach) & (pixels < grid.shape - reach)).all(axis=1)]
    box = grid.resized(*(2 * reach + 1).tolist())
    whitening = np.linalg.inv(np.linalg.cholesky(beam.covariance))
    offsets = box.places @ whitening.T
    is_near = np.sum(offsets**2, axis=-1) < _FIT_RADIUS**2 * np.log(256)
    x, y = offsets[is_near].T
    gaussian = np.exp(-(x**2 + y**2) / 2)
    # The beam, its derivatives by place and by covariance, and the background.
    shapes = np.array([1 + 0 * x, x, y, (x**2 - 1) / 2, x * y, (y**2 - 1) / 2])
    design = np.vstack([gaussian * shapes, shapes])
    if design.shape[1] < 2 * len(design) or not len(pixels):
        return Peaks(np.zeros((0, 2)), np.zeros((len(planes), 0)), 1.0)
    rows, columns = np.moveaxis(pixels[:, None] + np.argwhere(is_near) - reach, -1, 0)
    values = planes[:, rows, columns].astype(float)

    # A source that is off its pixel has second derivatives too.
    fitted = values[0] @ np.linalg.pinv(design)
    height = np.maximum(fitted[:, 0], sigma)
    shift = fitted[:, 1:3] / height[:, None]
    widening = (fitted[:, 3] + fitted[:, 5]) / height / 2 - np.sum(shift**2, axis=1) / 2
    leftover = np.std(values[0] - fitted @ design, axis=1)
    estimator = np.linalg.pinv(np.vstack([gaussian * shapes[:3], shapes[:3]]))[:, 0]
    correlation = np.exp(-((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2) / 2)
    noise_gain = float(np.sqrt(estimator @ correlation @ estimator))
    heights = values @ estimator * np.exp(np.sum(shift**2, axis=1).clip(max=1) / 4)
    is_point = (heights[0] > DETECTED * noise_gain * sigma) & (height > _CLEAR * leftover)
    is_point &= (widening < _WIDER + 2 * sigma / height) & (np.abs(shift).max(axis=1) < 1)
    places = grid.places_of(pixels) + shift @ np.linalg.inv(whitening).T
    return Peaks(places[is_point], heights[:, is_point], noise_gain)


def patches(image: Array, model: Array, grid: Grid, beam: Beam, sigma: float) -> list[Patch]:
    """Where a restored `image` (y, x) is detected, or its `model` under the same beam stands out of the noise."""
    reach = np.ceil(np.sqrt(beam.major * beam.minor) / np.array([grid.dy, grid.dx])).astype(int)
    labels, _ = ndimage.label((model > _OUTLINE * sigma) | (image > DETECTED * sigma), np.ones((3, 3)))
    labels = np.where(labels, labels, ndimage.maximum_filter(labels, 2 * reach + 1))
    windows = ndimage.find_objects(labels)
    found = []
    for members in _linked(image, labels, windows, margin=2 * reach.max()):
        corners = np.array([[(span.start, span.stop) for span in windows[member]] for member in members])
        (top, left), (bottom, right) = corners[..., 0].min(axis=0).tolist(), corners[..., 1].max(axis=0).tolist()
        window = slice(top, bottom), slice(left, right)
        found.append(Patch(window, np.isin(labels[window], members + 1)))
    return found


def _linked(image: Array, labels: Array, windows: list[Window], *, margin: int) -> list[Array]:
    """The numbers of each set of pieces that belong together. A piece's window is the `margin` longer than it."""
    if not windows:
        return []
    low, high = np.array([[(span.start, span.stop) for span in window] for window in windows]).transpose(2, 0, 1)
    pieces = [image[window] * (labels[window] == number) for number, window in enumerate(windows, start=1)]
    fluxes = np.array([piece.sum() for piece in pieces])
    peaks = low + [np.unravel_index(piece.argmax(), piece.shape) for piece in pieces]
    middles, lengths = (low + high - 1) / 2 @ [1, 1j], (high - low).max(axis=1) - margin
    outward = np.exp(1j * np.angle(peaks @ [1, 1j] - middles))
    groups = np.arange(len(windows))
    for one in np.flatnonzero(lengths > margin):
        gaps = np.linalg.norm(np.maximum(np.maximum(low - high[one], low[one] - high), 0), axis=1)
        away = np.exp(1j * np.angle(middles - middles[one]))
        is_lobe = ((outward / away).real > _OUTWARD) & ((outward[one] / away).real < -_OUTWARD)
        is_lobe &= gaps < np.minimum(lengths, lengths[one])
        is_lobe &= np.maximum(fluxes, fluxes[one]) < _LIKE_FLUXES * np.minimum(fluxes, fluxes[one])
        is_fragment = (_DOMINANT * fluxes < fluxes[one]) & (gaps < _NEAR * lengths[one])
        # A fragment between two sources does not join them.
        is_fragment &= groups == np.arange(len(groups))
        groups[np.isin(groups, groups[is_lobe]) | is_fragment] = groups[one]
    return [np.flatnonzero(groups == group) for group in np.unique(groups)]
