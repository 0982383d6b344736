"""The data and the measurement operator as one vector and one matrix, for methods that apply Φ in every iteration."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.products import Products
from casapurify.data.stream import Stream
from casapurify.model.batches import in_batches
from casapurify.model.equation.equation import MeasurementEquation
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.optim.operators.operator import Operator
from casapurify.optim.proximal.balls import Balls


@dataclass(frozen=True, eq=False)
class Whitened(Operator):
    """W^½Φ: from a flat sky (Stokes, y, x) in Jy/pixel to one vector with every product of every sample.

    The vector holds the samples that are here, and the adjoint is summed over all of them.
    """

    equation: MeasurementEquation
    chunks: Stream[Products]
    scales: Sequence[Array]
    """W^½ of each chunk, (product, row, channel)."""
    active_rows: Sequence[Array | slice]

    @classmethod
    def of(cls, data: VisibilityTerm) -> "Whitened":
        joined = in_batches(data.samples, data.grid, None).map(lambda batch: batch.joined)
        chunks = replace(joined, in_memory=True).kept()
        scales = [np.sqrt(chunk.weights * np.float32(chunk.unit / data.weight)) for chunk in chunks]
        return cls(data.equation, chunks, scales, [slice(None)] * len(scales))

    @property
    def data(self) -> Array:
        """W^½y."""
        return _flat(scale * chunk.data for chunk, scale in zip(self.chunks, self.scales, strict=True))

    @property
    def used(self) -> Array:
        """Which entries have any weight."""
        return _flat(self.scales) > 0

    def forward(self, image: Array) -> Array:
        parts = []
        for chunk, scale, rows in zip(self.chunks, self.scales, self.active_rows, strict=True):
            active = chunk.rows(rows)
            predicted = active.from_stokes(self._operator(active).forward(image))
            parts.append(np.zeros(scale.shape, predicted.dtype))
            parts[-1][:, rows] = scale[:, rows] * predicted
        return _flat(parts)

    def adjoint(self, values: Array) -> Array:
        images = []
        for chunk, scale, rows, part in zip(
            self.chunks, self.scales, self.active_rows, self._split(values), strict=True
        ):
            active = chunk.rows(rows)
            images.append(self._operator(active).adjoint(active.to_stokes((scale * part)[:, rows])))
        return self.chunks.holders.sum(reduce(np.add, images))

    def restricted(self, keep: Array) -> "Whitened":
        """The same operator with the entries outside `keep` zero, at the cost of the rows that have any left."""
        parts = self._split(keep)
        scales = [scale * part for scale, part in zip(self.scales, parts, strict=True)]
        return replace(self, scales=scales, active_rows=[np.flatnonzero(part.any(axis=(0, 2))) for part in parts])

    def balls(self, bound: float, blocks: int = 1) -> Balls:
        """Compact blocks in the uv plane, whose squared radii share `bound` in proportion to their samples."""
        used = self.used
        u = _flat(np.broadcast_to(chunk.u.astype(np.float32), chunk.data.shape) for chunk in self.chunks)
        v = _flat(np.broadcast_to(chunk.v.astype(np.float32), chunk.data.shape) for chunk in self.chunks)
        labels = np.zeros(len(used), np.intp)
        labels[used] = compact_blocks(u[used], v[used], blocks)
        counts = np.bincount(labels[used], minlength=blocks)
        return Balls(self.data, np.sqrt(bound * counts / counts.sum()), labels)

    def _operator(self, chunk: Products) -> Operator:
        return self.equation.aperture(chunk).pixel_operator(None)

    def _split(self, values: Array) -> list[Array]:
        parts = np.split(values, np.cumsum([scale.size for scale in self.scales])[:-1])
        return [part.reshape(scale.shape) for part, scale in zip(parts, self.scales, strict=True)]


def _flat(arrays: Iterable[Array]) -> Array:
    return np.concatenate([np.zeros(0, np.float32), *map(np.ravel, arrays)])


def compact_blocks(u: Array, v: Array, count: int) -> Array:
    """Label the points with `count` blocks of equal size, by cutting the longer side in turn."""
    labels = np.zeros(len(u), np.intp)
    # A point and its mirror image measure the same thing, so they are folded together.
    points = np.where(v < 0, -1, 1) * np.array([u, v])
    pending = [(np.arange(len(u)), 0, count)]
    while pending:
        members, first_label, parts = pending.pop()
        labels[members] = first_label
        if parts > 1:
            places = points[:, members]
            ordered = members[np.argsort(places[np.argmax(places.std(axis=1))])]
            half = parts // 2
            cut = len(members) * half // parts
            pending += [(ordered[:cut], first_label, half), (ordered[cut:], first_label + half, parts - half)]
    return labels
