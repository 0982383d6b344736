"""The fewest points and small Gaussians that explain a site."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.points import thresholds
from casapurify.points.blob_kernels import descend
from casapurify.points.blobs import (
    CENTRE,
    FLUX,
    VARIANCES,
    are_resolved,
    covariances,
    free_parameters,
    merged,
    point_blob,
    sizes,
    spreads_of,
    with_real_shapes,
)
from casapurify.points.site import Site

# A site that needs more changes than this gets them in the next search, from a fresh residual.
_MOST_CHANGES = 3
# In square radii: the variance from which a point starts when it may take a shape.
_FIRST_SPREAD = 0.02
# A leftover below this many σ holds nothing that is worth its cost.
_QUIET = 2.5
# In variances: a fit ends with a step that would take less than this off χ².
_LEAST_GAIN = 0.02


@dataclass(frozen=True, eq=False)
class Description:
    """Blobs that were fitted to a site. `leftover` is the dirty image of what they do not explain, at its `core_q`."""

    blobs: Array
    chi2: float
    leftover: Array

    @property
    def resolved(self) -> Array:
        return are_resolved(self.blobs)

    @property
    def brightest(self) -> int:
        """The number of the blob with the most flux."""
        return int(np.abs(self.blobs[:, FLUX]).argmax())

    @property
    def cost(self) -> float:
        """In variances: what its parameters must take off χ² to be believed."""
        return thresholds.POINT_COST * len(self.blobs) + thresholds.SHAPE_COST * int(self.resolved.sum())

    @property
    def scatter(self) -> float:
        return float(np.sqrt(np.mean(self.leftover**2)))


def describe(site: Site, start: Array) -> Description:
    """Lower χ²/σ² + cost by single changes to the blobs `start`, for as long as one pays. Fluxes keep their sign."""
    sign = np.sign(start[np.abs(start[:, FLUX]).argmax(), FLUX])
    current = fit_blobs(site, start, site.sigma)
    for _ in range(_MOST_CHANGES):
        if len(start) == 1 and is_oversized(current.blobs) and sizes(current.blobs)[0, 0] > thresholds.WIDEST:
            break
        options = [fit_blobs(site, blobs, site.sigma) for blobs in _changes(site, current, sign)]
        options = [option for option in options if _is_sound(site, option.blobs, sign)]
        if not options:
            break
        # What even the best of them leaves comes from elsewhere, and counts as noise.
        variance = max(site.sigma, min(option.scatter for option in options) / 2) ** 2
        best = min(options, key=lambda option: option.chi2 / variance + option.cost)
        gain = (current.chi2 - best.chi2) / variance + current.cost - best.cost
        least_gain = thresholds.HYSTERESIS if best.cost < current.cost else 0.0
        if gain < least_gain and _is_sound(site, current.blobs, sign):
            break
        current = best
    return current


def fit_blobs(site: Site, blobs: Array, sigma: float) -> Description:
    """Fit blobs to the site's first plane, to well within the noise `sigma`. A blob with no spread stays a point."""
    blobs = np.array(blobs, float, order="C")
    coverage = site.coverage
    resolved = are_resolved(blobs)
    descend(
        blobs,
        free=np.flatnonzero(free_parameters(resolved)),
        nodes=coverage.nodes,
        roots=coverage.roots,
        data=site.data[0],
        basis=site.basis,
        least_gain=_LEAST_GAIN * float(sigma) ** 2,
        widest=1.2 * thresholds.LONGEST**2,
    )
    if resolved.any():
        blobs = with_real_shapes(blobs)
        fluxes, _ = site.amounts(blobs)
        blobs[:, FLUX] = fluxes[0]
    misfit = site.without_background(site.data[0] - coverage.vector(blobs))
    return Description(blobs, float(misfit @ misfit), site.dirty_core(misfit))


def shaped(blobs: Array, index: int) -> Array:
    """Return the blobs with one of them free to take a shape."""
    blobs = blobs.copy()
    blobs[index, VARIANCES] += _FIRST_SPREAD
    return blobs


def is_oversized(blobs: Array) -> bool:
    return bool((sizes(blobs) > [thresholds.WIDEST, thresholds.LONGEST]).any())


def _is_sound(site: Site, blobs: Array, sign: float) -> bool:
    """A lone Gaussian may have any size, so that an extended peak is not taken for a group of points."""
    are_near = np.linalg.norm(blobs[:, CENTRE] - site.centre, axis=1) < site.patch.ring + 0.5
    keep_sign = blobs[:, FLUX] * sign > 0
    return bool(are_near.all() and keep_sign.all() and (len(blobs) == 1 or not is_oversized(blobs)))


def _changes(site: Site, current: Description, sign: float) -> Iterator[Array]:
    """Yield the blobs with one dropped, made a point, given a shape or split; with all merged; and with one more."""
    blobs = current.blobs
    is_unexplained = np.abs(current.leftover).max() > _QUIET * site.sigma
    may_grow = is_unexplained and len(blobs) < thresholds.MOST_MEMBERS
    for index, (blob, is_resolved) in enumerate(zip(blobs, current.resolved, strict=True)):
        others = np.delete(blobs, index, axis=0)
        yield others
        if is_resolved:
            yield np.vstack([others, point_blob(blob[FLUX], blob[CENTRE])])
        elif is_unexplained:
            yield shaped(blobs, index)
        if is_resolved and may_grow:
            for halves in _splits(blob):
                yield np.vstack([others, halves])
    if len(blobs) > 1:
        yield merged(blobs)
    if may_grow and (current.leftover * sign).max() > 0:
        peak = np.argmax(current.leftover * sign)
        yield np.vstack([blobs, point_blob(current.leftover[peak], site.core_q[peak])])


def _splits(blob: Array) -> Iterator[Array]:
    """Yield two halves of a Gaussian along its major axis: as points, and then with its minor axis."""
    variances, axes = np.linalg.eigh(covariances(blob[None])[0])
    offset = axes[:, 1] * np.sqrt(variances[1])
    across = spreads_of(np.outer(axes[:, 0], axes[:, 0]) * variances[0])
    centres = blob[CENTRE] + offset, blob[CENTRE] - offset
    for spread in (np.zeros(3), across):
        yield np.array([[blob[FLUX] / 2, *centre, *spread] for centre in centres])
