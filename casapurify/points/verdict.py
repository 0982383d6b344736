"""Whether what stands at a site belongs among the points or in the pixels."""

from enum import Enum, auto

import numpy as np

from casapurify.core.arrays import Array
from casapurify.points import thresholds
from casapurify.points.description import Description, fit, is_oversized, merged, shaped, sizes
from casapurify.points.site import Patch, Site

# A leftover of this many σ is noise.
_NOISE = 4.0
# The limits are this much wider for a first rough look, and for a source that is among the points already.
_SLACK = 1.5


class Attitude(Enum):
    WARY = auto()
    """In a field of few beams anything may look compact, so each source must be shown to be small."""
    USUAL = auto()
    EAGER = auto()
    """Beyond the image there are no pixels to do better."""


def is_hopeless(patch: Patch, heights: Array, floors: Array, noise: float) -> Array:
    """Which peaks stand on other emission and are too faint to be shown small, however smooth that is."""
    slopes = patch.coverage.jacobian(np.array([[1.0, 0, 0, 0, 0, 0]]))[0]
    least = 2 * noise * _size_error(slopes) / _small(patch, thresholds.SMALL_IF_BURIED) ** 2
    return (np.abs(heights) < least) & (floors > np.maximum(2 * noise, thresholds.EMBEDDED_SHARE * np.abs(heights)))


def is_promising(site: Site, start: Array, attitude: Attitude) -> bool:
    """Whether a peak is worth describing. Most peaks of extended emission are told by one fit, or by none."""
    height = abs(start[0, 0])
    if _room(site, start, site.floor, height, attitude, _SLACK) < 0:
        return False
    trial = fit(site, shaped(start, 0), max(site.sigma, height / 100))
    # A pair is thin across its axis.
    thinness = sizes(trial.blobs)[0, 0]
    if thinness**2 > _room(site, start, beneath(site, trial), height, attitude, _SLACK):
        return False
    clean = thinness < thresholds.WIDEST and (
        attitude is Attitude.EAGER or trial.scatter < thresholds.CLOSE_FIT * height
    )
    return bool(clean or thinness**2 - site.sigma * _spread_error(site, start) < _small(site.patch) ** 2)


def is_compact(site: Site, found: Description, attitude: Attitude) -> bool:
    """Whether a new source is taken from the pixels."""
    blobs, peak, leftover = found.blobs, _peak(site, found), float(np.abs(found.leftover).max())
    if is_oversized(blobs):
        return False
    if (room := _room(site, blobs[[found.main]], beneath(site, found), peak, attitude, 1.0)) < np.inf:
        free = blobs if found.resolved[found.main] else fit(site, shaped(blobs, found.main), site.sigma).blobs
        if sizes(free)[found.main, 1] ** 2 > room:
            return False
    if attitude is Attitude.EAGER or _thinness(site, found) < _small(site.patch):
        return leftover < max(_NOISE * site.sigma, thresholds.LOOSE_FIT * peak)
    return (len(blobs) == 1 or not found.resolved.any()) and leftover < thresholds.CLOSE_FIT * peak


def stays_compact(site: Site, found: Description, attitude: Attitude) -> bool:
    """Whether a source that is among the points stays there."""
    if is_oversized(found.blobs):
        return False
    if attitude is Attitude.EAGER:
        return True
    main = found.blobs[[found.main]]
    if sizes(main)[0, 1] ** 2 > _SLACK**2 * _room(
        site, main, beneath(site, found) / _SLACK, _peak(site, found), attitude, 2 * _SLACK
    ):
        return False
    broad = max(thresholds.BROAD, thresholds.BROAD_IN_PIXELS * np.sqrt(site.patch.pixel_area))
    gaussian = len(found.blobs) == 1 and np.abs(found.leftover).max() < 2 * _NOISE * site.sigma
    return bool(gaussian or _thinness(site, found) < broad or not found.resolved.any())


def is_overdrawn(site: Site, blobs: Array) -> bool:
    """Whether a knot that the pixels could hold has left a hole in the residual, which positive pixels cannot mend.

    Errors of calibration leave as much above zero as below.
    """
    if not site.takes_pixels or len(blobs) > 1 or sizes(blobs)[0, 0] < thresholds.PIXEL_SIZE * site.patch.pixel:
        return False
    residual = site.cutout.residual[0]
    return bool(-residual.min() > max(thresholds.DEEPEST_HOLE * site.noise, 2 * residual.max()))


def beneath(site: Site, found: Description) -> float:
    """The brightness of other emission under the source, whether it is in the pixels yet or not."""
    return site.floor + abs(site.amounts(found.blobs)[1][0, 0]) / (1 + thresholds.BACKGROUND**2)


def _room(site: Site, blob: Array, under: float, peak: float, attitude: Attitude, slack: float) -> float:
    """The largest squared size at which a blob on this much emission is shown to be small; ∞ on none."""
    if attitude is not Attitude.WARY and under < max(2 * site.noise, thresholds.EMBEDDED_SHARE * peak):
        return np.inf
    buried = attitude is Attitude.WARY or under > thresholds.BURIED_SHARE * peak
    limit, noise = (thresholds.SMALL_IF_BURIED, site.sigma) if buried else (thresholds.SMALL, site.noise)
    return _small(site.patch, limit) ** 2 - 2 * noise * _spread_error(site, blob) / slack


def _thinness(site: Site, found: Description) -> float:
    """The least deviation of the whole source; zero if most of its flux is in a small core."""
    core = found.blobs[[found.main]]
    if sizes(core)[0, 1] < _small(site.patch) and abs(core[0, 0]) > np.abs(found.blobs[:, 0]).sum() / 2:
        return 0.0
    return float(sizes(merged(found.blobs))[0, 0])


def _peak(site: Site, found: Description) -> float:
    return float(np.abs(site.near_probes @ (found.blobs[:, 0] @ site.coverage.units(found.blobs).view(float))).max())


def _small(patch: Patch, limit: float = thresholds.SMALL) -> float:
    return min(limit, thresholds.PIXEL_SIZE * np.sqrt(patch.pixel_area))


def _spread_error(site: Site, blob: Array) -> float:
    """The error of one blob's squared size, for a noise of one."""
    return _size_error(site.without_background(site.coverage.jacobian(blob)[0]))


def _size_error(slopes: Array) -> float:
    scales = np.linalg.norm(slopes, axis=1) + 1e-300
    covariance = np.linalg.inv(slopes @ slopes.T / np.outer(scales, scales) + 1e-9 * np.eye(6))
    return float((np.sqrt(covariance.diagonal()) / scales)[[3, 5]].max())
