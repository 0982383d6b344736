"""The uv coverage reduced to a few hundred nodes, on which sources within a few beams of each other are compared."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from casapurify.compiler.kernel import kernel
from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.likelihood.likelihood import Likelihood
from casapurify.points import blob_kernels
from casapurify.sky.points import Points

# Cells this wide give the PSF to 1% out to a beam. They span ±8, where the rms of k is 1.
_CELL, _HALF = 0.2, 40
_PAIRS = ([0, 0, 1], [0, 1, 1])


@dataclass(frozen=True, eq=False)
class Coverage:
    """An offset (l, m) is q = offset·`metric` in radii, and the PSF there is Σ roots²·cos(nodes·q) ≈ 1 − q²/2.

    A blob is the six numbers flux, q and the three covariances of q. Its vector is its visibilities at the
    nodes times `roots`, as real numbers, so that a point of 1 Jy has the norm one.
    """

    metric: Array
    nodes: Array
    roots: Array

    @classmethod
    def of(cls, likelihood: Likelihood) -> "Coverage":
        likelihood = likelihood.by_rows
        ranks, grid = likelihood.ranks, likelihood.grid
        moments = np.zeros((2, 2))
        for k, scales, weights in _samples(likelihood):
            moments += np.inner(k * (weights @ scales**2), k)
        moments = ranks.total(moments)
        # A linear array resolves nothing across itself: there the field's width stands in for the beam.
        values, vectors = np.linalg.eigh(moments)
        metric = vectors * np.sqrt(np.maximum(values, grid.corner**-2)) @ vectors.T
        sums = np.zeros((3, (2 * _HALF + 1) * (_HALF + 1)))
        for k, scales, weights in _samples(likelihood):
            _add_to_cells(np.linalg.inv(metric) @ k, scales, weights, sums)
        sums = ranks.total(sums)
        sums = sums[:, sums[0] > 1e-6]
        return cls(metric, np.ascontiguousarray(sums[1:] / sums[0]), np.sqrt(sums[0] / sums[0].sum()))

    def units(self, blobs: Array) -> Array:
        """(blob, node), complex: the vectors of these blobs at unit flux."""
        units = np.empty((len(blobs), len(self.roots)), complex)
        blob_kernels.units(np.ascontiguousarray(blobs, float), self.nodes, self.roots, units.view(float))
        return units

    def jacobian(self, blobs: Array) -> Array:
        """(blob, 6, 2·node): the derivatives of the vectors, of which the first is the vector at unit flux."""
        slopes = np.empty((6 * len(blobs), 2 * len(self.roots)))
        blob_kernels.slopes(np.ascontiguousarray(blobs, float), self.nodes, self.roots, slopes)
        return slopes.reshape(len(blobs), 6, 2 * len(self.roots))

    def blobs(self, points: Points, origin: Array) -> Array:
        """With the fluxes of the first plane, about a place."""
        spreads = (self.metric @ points.covariances @ self.metric)[:, *_PAIRS]
        return np.column_stack([points.fluxes[0], (points.places - origin) @ self.metric, spreads])

    def points(self, blobs: Array, fluxes: Array, origin: Array, carriers: Array) -> Points:
        inverse = np.linalg.inv(self.metric)
        spreads = (inverse @ covariances(blobs) @ inverse)[:, *_PAIRS]
        return Points(fluxes, origin + blobs[:, 1:3] @ inverse, spreads, np.broadcast_to(carriers, (len(blobs), 2)))

    def distances(self, places: Array, others: Array) -> Array:
        """(place, other) in radii."""
        (x, y), (other_x, other_y) = (self.metric.T @ own.T for own in (places, others))
        return np.sqrt((x[:, None] - other_x) ** 2 + (y[:, None] - other_y) ** 2)

    def count_near(self, places: Array, others: Array, radius: float) -> Array:
        """How many of the others are within so many radii of each place."""
        q, theirs = (own @ self.metric @ np.array([1, 1j]) for own in (places, others))
        theirs = np.sort(theirs)
        first, last = (
            np.searchsorted(theirs.real, q.real - radius),
            np.searchsorted(theirs.real, q.real + radius, "right"),
        )
        counts = np.zeros(len(q), int)
        # Only those in a narrow strip about a place can be near it.
        for step in range(np.max(last - first, initial=0)):
            own = np.flatnonzero(first + step < last)
            counts[own] += np.abs(theirs[first[own] + step] - q[own]) <= radius
        return counts


def covariances(blobs: Array) -> Array:
    return blobs[:, [[3, 4], [4, 5]]]


def sizes_squared(blobs: Array) -> Array:
    """(blob, 2): the least and the greatest variance."""
    mean, apart = (blobs[:, 3] + blobs[:, 5]) / 2, np.hypot((blobs[:, 3] - blobs[:, 5]) / 2, blobs[:, 4])
    return np.array([mean - apart, mean + apart]).T


def with_real_shapes(blobs: Array) -> Array:
    """With the nearest covariances that are not negative in any direction."""
    if (sizes_squared(blobs) >= 0).all():
        return blobs.copy()
    values, vectors = np.linalg.eigh(covariances(blobs))
    return np.column_stack(
        [blobs[:, :3], (vectors * np.maximum(values, 0)[:, None] @ vectors.swapaxes(1, 2))[:, *_PAIRS]]
    )


def free_parameters(resolved: Array) -> Array:
    """(blob, 6): which are fitted."""
    return np.arange(6) < np.where(resolved, 6, 3)[:, None]


def _samples(likelihood: Likelihood) -> Iterator[tuple[Array, Array, Array]]:
    """(u, v) in metres, what takes them to 2π times wavelengths, and the first plane's weights, which sum to one."""
    for _, chunk, _ in likelihood.plain.pieces():
        if (weights := chunk.coupling(0, 0)) is not None:
            weights = np.multiply(weights, chunk.unit / likelihood.statistics.weights[0], dtype=float, order="C")
            yield chunk.uvw[:, :2].T, 2 * np.pi * chunk.frequencies / LIGHT_SPEED, weights


@kernel
def _add_to_cells(k: Array, scales: Array, weights: Array, sums: Array) -> None:
    """The weights and their first moments, on the half plane."""
    for row in range(len(weights)):
        sign = np.copysign(1.0, k[1, row])
        for channel in range(len(scales)):
            x, y, weight = sign * k[0, row] * scales[channel], sign * k[1, row] * scales[channel], weights[row, channel]
            column, line = np.rint(min(max(x / _CELL, -_HALF), _HALF)), np.rint(min(max(y / _CELL, 0), _HALF))
            cell = int(line) * (2 * _HALF + 1) + int(column) + _HALF
            sums[0, cell] += weight
            sums[1, cell] += weight * x
            sums[2, cell] += weight * y
