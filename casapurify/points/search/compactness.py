"""Whether what stands at a site belongs among the points or in the pixels."""

from enum import Enum, auto

import numpy as np

from casapurify.core.arrays import Array
from casapurify.points import thresholds
from casapurify.points.blobs import FLUX, VARIANCES, are_resolved, merged, point_blob, sizes
from casapurify.points.patch import Patch
from casapurify.points.search.description import Description, fit_blobs, is_oversized, shaped
from casapurify.points.site import Site

# A leftover of this many σ is noise.
_NOISE = 4.0
# The limits are this much wider for a first rough look, and for a source that is among the points already.
_SLACK = 1.5


class Attitude(Enum):
    """How readily a source is made a point."""

    WARY = auto()
    """In a field of few beams anything may look compact, so each source must be shown to be small."""
    USUAL = auto()
    EAGER = auto()
    """Beyond the image there are no pixels to do better."""


def is_hopeless(patch: Patch, heights: Array, floors: Array, noise: float) -> Array:
    """Return which peaks stand on other emission and are too faint to be shown small, however smooth that is."""
    jacobian = patch.coverage.jacobian(point_blob(1.0, np.zeros(2)))[0]
    least_height = 2 * noise * _variance_error(jacobian) / _small_size(patch, thresholds.SMALL_IF_BURIED) ** 2
    is_embedded = floors > np.maximum(2 * noise, thresholds.EMBEDDED_SHARE * np.abs(heights))
    return is_embedded & (np.abs(heights) < least_height)


def is_promising(site: Site, start: Array, attitude: Attitude) -> bool:
    """Return whether a peak is worth describing. Most peaks of extended emission are told by one fit, or by none."""
    height = abs(start[0, FLUX])
    if _largest_variance(site, start, background=site.floor, peak=height, attitude=attitude, slack=_SLACK) < 0:
        return False
    trial = fit_blobs(site, shaped(start, 0), max(site.sigma, height / 100))
    # The minor axis decides, as a pair of points is thin across the line that joins them.
    minor = sizes(trial.blobs)[0, 0]
    background = background_brightness(site, trial)
    if minor**2 > _largest_variance(site, start, background=background, peak=height, attitude=attitude, slack=_SLACK):
        return False
    fits_well = attitude is Attitude.EAGER or trial.scatter < thresholds.CLOSE_FIT * height
    if fits_well and minor < thresholds.WIDEST:
        return True
    return bool(minor**2 - site.sigma * _variance_error_at(site, start) < _small_size(site.patch) ** 2)


def is_compact(site: Site, found: Description, attitude: Attitude) -> bool:
    """Return whether a new source is taken from the pixels."""
    blobs = found.blobs
    if is_oversized(blobs):
        return False
    brightest = found.brightest
    peak = _peak(site, found)
    background = background_brightness(site, found)
    limit = _largest_variance(site, blobs[[brightest]], background=background, peak=peak, attitude=attitude, slack=1.0)
    if limit < np.inf:
        with_shape = blobs if found.resolved[brightest] else fit_blobs(site, shaped(blobs, brightest), site.sigma).blobs
        if sizes(with_shape)[brightest, 1] ** 2 > limit:
            return False
    leftover = float(np.abs(found.leftover).max())
    if attitude is Attitude.EAGER or _minor_size(site, found) < _small_size(site.patch):
        return leftover < max(_NOISE * site.sigma, thresholds.LOOSE_FIT * peak)
    return (len(blobs) == 1 or not found.resolved.any()) and leftover < thresholds.CLOSE_FIT * peak


def stays_compact(site: Site, found: Description, attitude: Attitude) -> bool:
    """Return whether a source that is among the points stays there."""
    if is_oversized(found.blobs):
        return False
    if attitude is Attitude.EAGER:
        return True
    brightest = found.blobs[[found.brightest]]
    limit = _largest_variance(
        site,
        brightest,
        background=background_brightness(site, found) / _SLACK,
        peak=_peak(site, found),
        attitude=attitude,
        slack=2 * _SLACK,
    )
    if sizes(brightest)[0, 1] ** 2 > _SLACK**2 * limit:
        return False
    broad = max(thresholds.BROAD, thresholds.BROAD_IN_PIXELS * np.sqrt(site.patch.pixel_area))
    is_gaussian = len(found.blobs) == 1 and np.abs(found.leftover).max() < 2 * _NOISE * site.sigma
    return bool(is_gaussian or _minor_size(site, found) < broad or not found.resolved.any())


def is_overdrawn(site: Site, blobs: Array) -> bool:
    """Return whether a knot that the pixels could hold has left a hole in the residual, which they cannot mend.

    Errors of calibration leave as much above zero as below, and are no such hole.
    """
    if not site.takes_pixels or len(blobs) > 1:
        return False
    # A hot spot shrinks to a point as the pixels fill in around it, and keeps the flux that they should have.
    is_hot_spot = site.floor > thresholds.EMBEDDED_SHARE * blobs[0, FLUX] and site.patch.pixel_length < thresholds.FINE
    if sizes(blobs)[0, 0] < thresholds.PIXEL_SIZE * site.patch.pixel_length and not is_hot_spot:
        return False
    residual = site.cutout.residual[0]
    return bool(-residual.min() > max(thresholds.DEEPEST_HOLE * site.noise, 2 * residual.max()))


def background_brightness(site: Site, found: Description) -> float:
    """Return in Jy/beam the other emission at the source, whether it is in the pixels yet or not."""
    _, backgrounds = site.amounts(found.blobs)
    return site.floor + abs(backgrounds[0, 0]) / (1 + thresholds.BACKGROUND**2)


def _largest_variance(
    site: Site, blob: Array, *, background: float, peak: float, attitude: Attitude, slack: float
) -> float:
    """Return the largest squared size at which a blob on this background is shown to be small; ∞ on none."""
    may_be_sidelobes = not (site.takes_pixels or site.floor > 0 or are_resolved(blob).any())
    share = thresholds.PLATEAU_SHARE if may_be_sidelobes else thresholds.EMBEDDED_SHARE
    if attitude is not Attitude.WARY and background < max(2 * site.noise, share * peak):
        return np.inf
    is_buried = attitude is Attitude.WARY or background > thresholds.BURIED_SHARE * peak
    limit = thresholds.SMALL_IF_BURIED if is_buried else thresholds.SMALL
    noise = site.sigma if is_buried else site.noise
    return _small_size(site.patch, limit) ** 2 - 2 * noise * _variance_error_at(site, blob) / slack


def _minor_size(site: Site, found: Description) -> float:
    """Return the least deviation of the whole source; zero if most of its flux is in one small blob."""
    brightest = found.blobs[[found.brightest]]
    is_dominant = abs(brightest[0, FLUX]) > np.abs(found.blobs[:, FLUX]).sum() / 2
    if is_dominant and sizes(brightest)[0, 1] < _small_size(site.patch):
        return 0.0
    return float(sizes(merged(found.blobs))[0, 0])


def _peak(site: Site, found: Description) -> float:
    """Return the peak of the source's dirty image."""
    return float(np.abs(site.dirty_core(site.coverage.vector(found.blobs))).max())


def _small_size(patch: Patch, limit: float = thresholds.SMALL) -> float:
    """A source is small if it is below the limit, and too thin for the pixels."""
    return min(limit, thresholds.PIXEL_SIZE * np.sqrt(patch.pixel_area))


def _variance_error_at(site: Site, blob: Array) -> float:
    """As `_variance_error`, for one blob with the site's background left free."""
    return _variance_error(site.without_background(site.coverage.jacobian(blob)[0]))


def _variance_error(jacobian: Array) -> float:
    """Return the error of a squared size for a noise of one, from a blob's derivatives (6, 2·node)."""
    scales = np.linalg.norm(jacobian, axis=1) + 1e-300
    covariance = np.linalg.inv(jacobian @ jacobian.T / np.outer(scales, scales) + 1e-9 * np.eye(6))
    return float((np.sqrt(covariance.diagonal()) / scales)[VARIANCES].max())
