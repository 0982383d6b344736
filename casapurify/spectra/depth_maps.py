"""Maps of the model's peaks and moments in Faraday depth."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.spectra.depth_cube import DepthModel
from casapurify.spectra.faraday import DETECTED
from casapurify.spectra.screens import MOST_SCREENS

# This many depths to the resolution. A Gaussian's peak follows exactly from three of them.
_OVERSAMPLING = 3
# In resolutions: the lobes of one screen that depolarizes lie this near to each other.
_SAME_SCREEN = 1.1
# In σ: depths with nothing brighter are passed over.
_FAINT = 2.0


def depth_maps(model: DepthModel, limits: tuple[float, float], shown: Array, sigma: float) -> dict[str, Array]:
    """Return maps (y, x), or none if no depth is detected at any of the `shown` pixels.

    `ndepths` counts the peaks of |F(φ)|, and `rm1` and `poli1` are the depth and the height of the highest. The moments
    are ∫|F|dφ over the RMSF's area, the mean depth, and the deviation without the RMSF's own.
    """
    resolution = model.band.resolution
    step = resolution / _OVERSAMPLING
    depths = np.arange(limits[0] - 2 * resolution, limits[1] + 2 * resolution, step)
    sums = np.zeros((3, np.count_nonzero(shown)))
    peaks: list[Array] = []
    before = at = np.zeros(sums.shape[1])
    for depth, is_used in zip(depths.tolist(), model.reaches(depths, _FAINT * sigma), strict=True):
        after = np.abs(model.at(depth)[shown]).astype(float) if is_used else np.zeros_like(at)
        sums += after * depth ** np.arange(3)[:, None]
        pixels = np.flatnonzero((at >= before) & (at > after) & (at > DETECTED * sigma / 2))
        low, middle, high = (np.log(each[pixels] + 1e-30) for each in (before, at, after))
        shift = (high - low) / (4 * middle - 2 * low - 2 * high)
        peaks.append(np.array([pixels, depth + step * (shift - 1), np.exp(middle + (high - low) * shift / 4)]))
        before, at = at, after
    found = _highest(np.hstack(peaks), len(at), least=DETECTED * sigma, apart=_SAME_SCREEN * resolution)
    if not len(found):
        return {}

    total = np.where(np.isfinite(found[0, 0]), sums[0], np.nan)
    mean = sums[1] / total
    values = {
        "ndepths": np.isfinite(found[:, 0]).sum(axis=0),
        **{
            f"{kind}{rank}": each
            for rank, peak in enumerate(found, 1)
            for kind, each in zip(("rm", "poli"), peak, strict=True)
        },
        "fdf.mom0": total * step / np.sqrt(2 * np.pi * model.variance),
        "fdf.mom1": mean,
        "fdf.mom2": np.sqrt(np.maximum(sums[2] / total - mean**2 - model.variance, 0)),
    }
    maps = {name: np.full(shown.shape, 0 if name == "ndepths" else np.nan, np.float32) for name in values}
    for name, image in maps.items():
        image[shown] = values[name]
    return maps


def _highest(peaks: Array, count: int, *, least: float, apart: float) -> Array:
    """From peaks (pixel, depth and height; peak) to each pixel's depth and height as (rank, 2, pixel), or NaN."""
    pixels, depths, heights = peaks[:, np.argsort(peaks[2])]
    pixels, is_left = pixels.astype(int), heights > least
    ranks: list[Array] = []
    while is_left.any() and len(ranks) < MOST_SCREENS:
        highest = np.full(count, -1)
        np.maximum.at(highest, pixels[is_left], np.flatnonzero(is_left))
        ranks.append(np.where(highest < 0, np.nan, [depths[highest], heights[highest]]))
        is_left &= np.abs(depths - ranks[-1][0, pixels]) > apart
    return np.array(ranks)
