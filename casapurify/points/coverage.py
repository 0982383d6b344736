"""The uv coverage reduced to a few hundred nodes, on which sources within a few beams of each other are compared."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.core.kernels import kernel
from casapurify.data.products import Products
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.points import blob_kernels, thresholds
from casapurify.points.blobs import CENTRE, FLUX, covariances, spreads_of
from casapurify.sky.points import Points

# In units of the rms baseline: cells this wide give the PSF to 1% out to a beam.
_CELL = 0.2
# This many cells on each side of the origin reach to eight times the rms baseline.
_HALF = 40
# The band is cut into so many parts, evenly in ln ν.
_PARTS = 12


class _Baselines(NamedTuple):
    metres: Array  # (2, row): u and v
    scales: Array  # (channel,): from metres to 2π times wavelengths
    parts: Array  # (channel,): its part of the band
    weights: Array  # (row, channel): those of the first plane, which sum to one over all the data


@dataclass(frozen=True, eq=False)
class Coverage:
    """An offset (l, m) is q = offset·`metric` in radii, and the PSF there is Σ roots²·cos(nodes·q) ≈ 1 − q²/2.

    The *vector* of a source is its visibilities at the nodes times `roots`, as real numbers, so that a point of 1 Jy
    has the norm one.
    """

    metric: Array  # (2, 2)
    nodes: Array  # (2, node)
    roots: Array  # (node,): the square roots of the nodes' shares of the weight
    frequencies: Array  # (part,): the means of some parts of the band, in Hz
    mixture: Array  # (part, node): the share of a node's weight that comes from each part

    @classmethod
    def of(cls, data: VisibilityTerm) -> "Coverage":
        """Each node is the weighted mean of the baselines in one cell of the uv plane."""

        channels, channel_shares = data.statistics.frequencies, data.statistics.channel_shares
        edges = np.geomspace(channels[0], channels[-1], _PARTS + 1)[1:-1]

        def baselines_of(chunk: Products) -> list[_Baselines]:
            weights = chunk.coupling(0, 0)
            if weights is None:
                return []
            shares = np.multiply(weights, chunk.unit / data.statistics.weights[0], dtype=float, order="C")
            scales = 2 * np.pi * chunk.frequencies / LIGHT_SPEED
            return [_Baselines(chunk.uvw[:, :2].T, scales, np.searchsorted(edges, chunk.frequencies), shares)]

        def second_moments(part: _Baselines) -> Array:
            return np.inner(part.metres * (part.weights @ part.scales**2), part.metres)

        baselines = data.samples.expand(baselines_of)
        moments, axes = np.linalg.eigh(baselines.sum(second_moments, shape=(2, 2)))
        # A linear array resolves nothing across itself: there the field's width stands in for the beam.
        metric = axes * np.sqrt(np.maximum(moments, data.grid.corner**-2)) @ axes.T
        sums = np.zeros((3 + _PARTS, (2 * _HALF + 1) * (_HALF + 1)))

        def add(part: _Baselines) -> None:
            _add_to_cells(np.linalg.inv(metric) @ part.metres, part.scales, part.parts, part.weights, sums)

        (cells,) = baselines.accumulate(add, sums)
        cells = cells[:, cells[0] > 1e-6]
        weights = cells[0]
        used, part = np.unique(np.searchsorted(edges, channels), return_inverse=True)
        return cls(
            metric=metric,
            nodes=np.ascontiguousarray(cells[1:3] / weights),
            roots=np.sqrt(weights / weights.sum()),
            frequencies=np.bincount(part, channel_shares * channels) / np.bincount(part, channel_shares),
            mixture=cells[3 + used] / weights,
        )

    def unit_vectors(self, blobs: Array) -> Array:
        """Return the vectors (blob, 2·node) of these blobs at unit flux."""
        vectors = np.empty((len(blobs), 2 * len(self.roots)))
        blob_kernels.unit_vectors(np.ascontiguousarray(blobs, float), self.nodes, self.roots, vectors)
        return vectors

    def vector(self, blobs: Array) -> Array:
        """Return the vector of these blobs together, at their fluxes."""
        return blobs[:, FLUX] @ self.unit_vectors(blobs)

    def jacobian(self, blobs: Array) -> Array:
        """Return the derivatives (blob, 6, 2·node) of the blobs' vectors. The first is the vector at unit flux."""
        rows = np.empty((6 * len(blobs), 2 * len(self.roots)))
        blob_kernels.derivatives(np.ascontiguousarray(blobs, float), self.nodes, self.roots, rows)
        return rows.reshape(len(blobs), 6, 2 * len(self.roots))

    def background_vectors(self, centres: Array) -> Array:
        """Return (3·centre, 2·node): a wide Gaussian of 1 Jy at each q, and its two derivatives by q."""
        variance = thresholds.BACKGROUND**2
        blobs = np.array([[1, *centre, variance, 0, variance] for centre in centres])
        return self.jacobian(blobs)[:, :3].reshape(3 * len(centres), -1)

    def site_backgrounds(self, centre: Array) -> Array:
        """Return (4, 2·node): the `background_vectors` at one q, and a far wider Gaussian there."""
        plateau = np.array([[1, *centre, thresholds.PLATEAU**2, 0, thresholds.PLATEAU**2]])
        return np.vstack([self.background_vectors(centre[None]), self.unit_vectors(plateau)])

    def blobs(self, points: Points, origin: Array) -> Array:
        """Return the points' blobs about the place `origin`, with the fluxes of the first plane."""
        spreads = spreads_of(self.metric @ points.covariances @ self.metric)
        return np.column_stack([points.fluxes[0], (points.places - origin) @ self.metric, spreads])

    def geometry(self, blobs: Array, origin: Array) -> tuple[Array, Array]:
        """Return the `places` and the `spreads` that blobs about the place `origin` have as `Points`."""
        inverse = np.linalg.inv(self.metric)
        return origin + blobs[:, CENTRE] @ inverse, spreads_of(inverse @ covariances(blobs) @ inverse)

    def as_complex(self, places: Array) -> Array:
        """Return q₁ + i·q₂ for each place."""
        return places @ self.metric @ np.array([1, 1j])

    def distances(self, places: Array, others: Array) -> Array:
        """Return the distances (place, other) in radii."""
        x, y = self.metric.T @ places.T
        other_x, other_y = self.metric.T @ others.T
        return np.sqrt((x[:, None] - other_x) ** 2 + (y[:, None] - other_y) ** 2)

    def count_near(self, places: Array, others: Array, radius: float) -> Array:
        """Return how many of the others are within so many radii of each place."""
        q = self.as_complex(places)
        other_q = np.sort(self.as_complex(others))
        # Only those in a narrow strip about a place can be near it.
        first = np.searchsorted(other_q.real, q.real - radius)
        last = np.searchsorted(other_q.real, q.real + radius, "right")
        counts = np.zeros(len(q), int)
        for step in range(np.max(last - first, initial=0)):
            unfinished = np.flatnonzero(first + step < last)
            counts[unfinished] += np.abs(other_q[first[unfinished] + step] - q[unfinished]) <= radius
        return counts


@kernel
def _add_to_cells(baselines: Array, scales: Array, parts: Array, weights: Array, sums: Array) -> None:
    """Add to each sample's cell of the half plane: its weight, its two first moments, and its weight by part."""
    for row in range(len(weights)):
        sign = np.copysign(1.0, baselines[1, row])
        for channel in range(len(scales)):
            x = sign * baselines[0, row] * scales[channel]
            y = sign * baselines[1, row] * scales[channel]
            weight = weights[row, channel]
            column = np.rint(min(max(x / _CELL, -_HALF), _HALF))
            line = np.rint(min(max(y / _CELL, 0), _HALF))
            cell = int(line) * (2 * _HALF + 1) + int(column) + _HALF
            sums[0, cell] += weight
            sums[1, cell] += weight * x
            sums[2, cell] += weight * y
            sums[3 + parts[channel], cell] += weight
