"""Fourier transforms for processes that all hold the same rows.

Where pixels outnumber samples, a pass costs its FFTs, and dividing the rows would save nothing. So every process reads
all the rows, and each transform is divided instead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from casapurify.backends.gridder import FourierTransform
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.data.visibilities import Rows
from casapurify.model.equation.backend import Backend
from casapurify.model.equation.smearing import Smearing
from casapurify.parallel.workers import Workers


@dataclass(frozen=True, kw_only=True)
class SharedBackend(Backend):
    """A large image is divided into strips. For a small one, and for points, the rows are divided."""

    workers: Workers

    @property
    def side_by_side(self) -> int:
        # The processes must make their transforms in the same order.
        return 1

    def of_pixels(
        self, grid: Grid, rows: Rows, *, accuracy: float, w_terms: bool, centre: tuple[float, float] = (0.0, 0.0)
    ) -> FourierTransform:
        transform = partial(super().of_pixels, accuracy=accuracy, w_terms=w_terms)
        if grid.size < rows.size:
            return self._by_rows(rows, lambda some: transform(grid, some, centre=centre))
        strips = []
        for span in self._spans(grid.ny):
            strip, (east, north) = grid.placed((span, slice(0, grid.nx)))
            strips.append((span, transform(strip, rows, centre=(centre[0] + east, centre[1] + north))))
        return _ByStrips(strips, self.workers)

    def of_points(
        self, rows: Rows, places: Array, spreads: Array, *, by_channel: bool, noise: float, smearing: Smearing | None
    ) -> FourierTransform:
        transform = partial(
            super().of_points, places=places, spreads=spreads, by_channel=by_channel, noise=noise, smearing=smearing
        )
        return self._by_rows(rows, transform)

    def _by_rows(self, rows: Rows, transform: Callable[[Rows], FourierTransform]) -> FourierTransform:
        return _ByRows([(span, transform(rows.rows(span))) for span in self._spans(len(rows.uvw))], self.workers)

    def _spans(self, size: int) -> list[slice]:
        parts = min(self.workers.processes, size) or 1
        return [slice(size * part // parts, size * (part + 1) // parts) for part in range(parts)]


@dataclass(frozen=True, eq=False)
class _ByStrips:
    """V = Σ over strips of the image's rows."""

    parts: list[tuple[slice, FourierTransform]]
    workers: Workers

    def forward(self, image: Array) -> Array:
        return reduce(np.add, self.workers.map(lambda part: part[1].forward(image[:, part[0]]), self.parts))

    def adjoint(self, values: Array) -> Array:
        return np.concatenate(self.workers.map(lambda part: part[1].adjoint(values), self.parts), axis=1)


@dataclass(frozen=True, eq=False)
class _ByRows:
    """V is put together from runs of its rows."""

    parts: list[tuple[slice, FourierTransform]]
    workers: Workers

    def forward(self, image: Array) -> Array:
        return np.concatenate(self.workers.map(lambda part: part[1].forward(image), self.parts), axis=1)

    def adjoint(self, values: Array) -> Array:
        return reduce(np.add, self.workers.map(lambda part: part[1].adjoint(values[:, part[0]]), self.parts))
