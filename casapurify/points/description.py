"""The fewest points and small Gaussians that explain a site."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.points import thresholds
from casapurify.points.blob_kernels import descend
from casapurify.points.coverage import covariances, free_parameters, sizes_squared, with_real_shapes
from casapurify.points.site import Site

_MOST_MOVES = 3
# In square radii.
_FIRST_SPREAD = 0.02
# A leftover below this many σ holds nothing that is worth its cost.
_QUIET = 2.5


@dataclass(frozen=True, eq=False)
class Description:
    """`leftover` is the dirty image of what the blobs do not explain, at the site's `near_q`."""

    blobs: Array
    chi2: float
    leftover: Array

    @property
    def resolved(self) -> Array:
        return np.any(self.blobs[:, 3:] != 0, axis=1)

    @property
    def main(self) -> int:
        return int(np.abs(self.blobs[:, 0]).argmax())

    @property
    def cost(self) -> float:
        return thresholds.POINT_COST * len(self.blobs) + thresholds.SHAPE_COST * int(self.resolved.sum())

    @property
    def scatter(self) -> float:
        return float(np.sqrt(np.mean(self.leftover**2)))


def describe(site: Site, start: Array) -> Description:
    """From the blobs `start`, by single changes for as long as one gains more than it costs. Fluxes keep their sign."""
    sigma, sign = site.sigma, np.sign(start[np.abs(start[:, 0]).argmax(), 0])
    current = fit(site, start, sigma)
    for _ in range(_MOST_MOVES):
        if is_oversized(current.blobs) and len(start) == 1 and sizes(current.blobs)[0, 0] > thresholds.WIDEST:
            break
        options = [fit(site, blobs, sigma) for blobs in _changes(site, current, sigma, sign)]
        options = [option for option in options if _is_sound(site, option.blobs, sign)]
        if not options:
            break
        # What even the best of them leaves is not the site's own, and counts as noise.
        variance = max(sigma, min(option.scatter for option in options) / 2) ** 2
        best = min(options, key=lambda option: option.chi2 / variance + option.cost)
        gain = (current.chi2 - best.chi2) / variance + current.cost - best.cost
        if gain < thresholds.HYSTERESIS * (best.cost < current.cost) and _is_sound(site, current.blobs, sign):
            break
        current = best
    return current


def fit(site: Site, blobs: Array, sigma: float) -> Description:
    """On the first plane. A blob with no spread stays a point."""
    blobs, coverage, resolved = np.array(blobs, float, order="C"), site.coverage, np.any(blobs[:, 3:] != 0, axis=1)
    free, limits = np.flatnonzero(free_parameters(resolved)), (0.02 * float(sigma) ** 2, 1.2 * thresholds.LONGEST**2)
    descend(blobs, free, coverage.nodes, coverage.roots, site.data[0], site.basis, *limits)
    if resolved.any():
        blobs = with_real_shapes(blobs)
        blobs[:, 0] = site.amounts(blobs)[0][0]
    misfit = site.without_background(site.data[0] - blobs[:, 0] @ coverage.units(blobs).view(float))
    return Description(blobs, float(misfit @ misfit), site.near_probes @ misfit)


def merged(blobs: Array) -> Array:
    """One blob with the flux, the centroid and the spread of them all."""
    shares = np.abs(blobs[:, 0]) / np.abs(blobs[:, 0]).sum()
    x, y = (blobs[:, 1:3] - shares @ blobs[:, 1:3]).T
    return np.array(
        [[blobs[:, 0].sum(), *shares @ blobs[:, 1:3], *shares @ (blobs[:, 3:] + np.c_[x * x, x * y, y * y])]]
    )


def shaped(blobs: Array, index: int) -> Array:
    """With one of them free to take a shape."""
    blobs = blobs.copy()
    blobs[index, [3, 5]] += _FIRST_SPREAD
    return blobs


def sizes(blobs: Array) -> Array:
    """(blob, 2): the least and the greatest deviation."""
    return np.sqrt(np.maximum(sizes_squared(blobs), 0))


def is_oversized(blobs: Array) -> bool:
    return bool((sizes(blobs) > [thresholds.WIDEST, thresholds.LONGEST]).any())


def _is_sound(site: Site, blobs: Array, sign: float) -> bool:
    """A lone Gaussian may have any size, so that an extended peak is not taken for a group of points."""
    near = np.linalg.norm(blobs[:, 1:3] - site.centre, axis=1) < site.patch.ring + 0.5
    return bool(near.all() and (blobs[:, 0] * sign > 0).all() and (len(blobs) == 1 or not is_oversized(blobs)))


def _changes(site: Site, current: Description, sigma: float, sign: float) -> Iterator[Array]:
    blobs, unexplained = current.blobs, np.abs(current.leftover).max() > _QUIET * sigma
    room = len(blobs) < thresholds.MOST_MEMBERS
    for index, (blob, resolved) in enumerate(zip(blobs, current.resolved, strict=True)):
        others = np.delete(blobs, index, axis=0)
        yield others
        if resolved:
            yield np.vstack([others, blob * [1, 1, 1, 0, 0, 0]])
        elif unexplained:
            yield shaped(blobs, index)
        if resolved and unexplained and room:
            values, vectors = np.linalg.eigh(covariances(blob[None])[0])
            apart, kept = vectors[:, 1] * np.sqrt(values[1]), np.outer(vectors[:, 0], vectors[:, 0]) * values[0]
            for spread in (np.zeros(3), kept.flat[[0, 1, 3]]):
                yield np.vstack([others, *([blob[0] / 2, *blob[1:3] + side * apart, *spread] for side in (1, -1))])
    if len(blobs) > 1:
        yield merged(blobs)
    if unexplained and room and (current.leftover * sign).max() > 0:
        peak = np.argmax(current.leftover * sign)
        yield np.vstack([blobs, [current.leftover[peak], *site.near_q[peak], 0, 0, 0]])
