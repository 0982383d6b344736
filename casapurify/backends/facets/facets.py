"""The Fourier sum of a whole image, cut into the facets that make it cheapest."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from casapurify.backends.facets.facet import Baselines, Facet, padding_for, series, tangent_plane
from casapurify.backends.facets.levelling import Prediction, levelled
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window
from casapurify.core.ranks import ALONE, Ranks
from casapurify.parallel.threads import Item, map_threads

# Nanoseconds for a cell of a term's grid, for placing a sample on a facet, and for a sample in a term.
_CELL, _PLACING, _SAMPLE = 3.0, 25.0, 11.0
# The same for w-gridding: a pixel on a plane, and a sample. It takes this many planes, and more for each radian.
_PLANE_PIXEL, _GRIDDED_SAMPLE, _PLANES, _PLANES_A_RADIAN = 15.0, 350.0, 7.0, 0.35
# A facet's z stays below this, its side above this many pixels, and the image within this sine from the phase centre.
_DEEPEST, _SMALLEST_SIDE, _WIDEST = 12.0, 64, 0.7
# Beyond this many pixels a facet's grid leaves the cache, and a cell costs up to this much more.
_CACHED, _UNCACHED = 1 << 20, 0.3


@dataclass(frozen=True, eq=False)
class Facets:
    """`offset` is the l and m of the grid's middle pixel. The `copies` have the same samples, and share the facets."""

    grid: Grid
    offset: tuple[float, float]
    baselines: Baselines
    accuracy: float
    w_terms: bool
    nthreads: int
    copies: Ranks
    windows: tuple[Window, ...] = ()

    @classmethod
    def of(
        cls, grid: Grid, offset: tuple[float, float], baselines: Baselines, accuracy: float, w_terms: bool,
        nthreads: int, copies: Ranks,
    ) -> "Facets | None":  # fmt: skip
        """None if w-gridding would be cheaper, as for very many samples on a very wide field."""
        facets = cls(grid, offset, baselines, accuracy, w_terms, nthreads, copies)
        windows = facets._cheapest()
        return replace(facets, windows=windows, copies=copies if len(windows) > 1 else ALONE) if windows else None

    def _cheapest(self) -> tuple[Window, ...]:
        grid, samples, w = self.grid, len(self.baselines), self.baselines.longest[2] * self.w_terms
        if self.w_terms and np.hypot(*self.offset) + grid.corner > _WIDEST:
            return ()
        planes, best = _PLANES + _PLANES_A_RADIAN * grid.w_phase(w), None
        least = planes * grid.size * _PLANE_PIXEL + samples * _GRIDDED_SAMPLE if w else np.inf
        for parts in range(1, max(max(grid.shape) // _SMALLEST_SIDE, 1) + 1):
            down, along = (-(-parts * size // max(grid.shape)) for size in grid.shape)
            if down * along * samples * _PLACING > least:
                break
            own = grid.resized(-(-grid.ny // down), -(-grid.nx // along))
            corner = np.abs(self.offset) + np.array([(grid.nx - own.nx) * grid.dx, (grid.ny - own.ny) * grid.dy]) / 2
            if (reach := self._reach(own, corner)) < _DEEPEST:
                cost = -(-down * along // self.copies.size) * sum(self._costs(own, reach))
                if cost < least:
                    best, least = (down, along), cost
            if not w and parts >= self.copies.size:
                break
        if best is None:
            return ()
        rows, columns = (
            [slice(*own) for own in pairwise(size * n // count for n in range(count + 1))]
            for size, count in zip(grid.shape, best, strict=True)
        )
        return tuple((y, x) for y in rows for x in columns)

    def _reach(self, grid: Grid, centre: tuple[float, float]) -> float:
        w = self.baselines.longest[2] * self.w_terms
        return 2 * np.pi * w * tangent_plane(grid, centre)[3] if w else 0.0

    def _costs(self, grid: Grid, reach: float) -> tuple[float, float]:
        """Of a facet's transforms, and of its samples."""
        terms = len(series(reach, self.accuracy))
        cell = _CELL * padding_for(self.accuracy) ** 2 * (1 + _UNCACHED * max(1 - _CACHED / grid.size, 0))
        return terms * grid.size * cell, len(self.baselines) * (terms * _SAMPLE + _PLACING)

    def forward(self, image: Array, tiles: Ranks = ALONE) -> Array:
        """(plane, y, x) → (plane, sample). A facet is cut to its emission.

        Ranks that hold other `tiles` of one field take on some of each other's work, so only their sum is right.
        """

        def predict(batch: list[Prediction], nthreads: int) -> Array:
            baselines, channels = self.baselines, len(self.baselines.per_metre)
            values = np.zeros((len(image), len(baselines)), np.complex64)
            for own in batch:
                first, last = (int(share * len(baselines.uvw)) for share in own.rows)
                some = replace(baselines, uvw=baselines.uvw[first:last])
                facet = Facet(own.grid, own.centre, some, self.accuracy, self.w_terms, nthreads)
                facet.add_forward(own.image, values[:, first * channels : last * channels])
            return values

        held = [own for window in self.windows if (own := occupied(image, window))]
        held.sort(key=lambda window: -self.grid.placed(window)[0].size)
        places = [(self._placed(window), window) for window in held[self.copies.rank :: self.copies.size]]
        work = [
            Prediction(*place, image[:, *window], *self._costs(place[0], self._reach(*place)))
            for place, window in places
        ]
        total, *others = map_threads(lambda batch: predict(*batch), self._batches(levelled(work, tiles)))
        for other in others:
            total += other
        return self.copies.total(total)

    def adjoint(self, values: Array) -> Array:
        image = np.zeros((len(values), *self.grid.shape), np.float32)

        def correlate(own: list[Window], nthreads: int) -> None:
            for window in own:
                facet = Facet(*self._placed(window), self.baselines, self.accuracy, self.w_terms, nthreads)
                facet.add_adjoint(values, image, window)

        map_threads(
            lambda batch: correlate(*batch), self._batches(list(self.windows[self.copies.rank :: self.copies.size]))
        )
        for number, window in enumerate(self.windows if self.copies.size > 1 else ()):
            image[:, *window] = self.copies.from_rank(
                np.ascontiguousarray(image[:, *window]), number % self.copies.size
            )
        return image

    def _batches(self, own: list[Item]) -> list[tuple[list[Item], int]]:
        """The facets of each thread, and the threads that it may use in turn."""
        threads = self.nthreads if len(own) >= 4 * self.nthreads or (own and len(own) % self.nthreads == 0) else 1
        return [(own[n::threads], self.nthreads // threads) for n in range(threads)]

    def _placed(self, window: Window) -> tuple[Grid, tuple[float, float]]:
        grid, (east, north) = self.grid.placed(window)
        return grid, (self.offset[0] + east, self.offset[1] + north)


def occupied(image: Array, window: Window) -> Window | None:
    """The least part of a window outside which all its planes are zero."""
    held = (image[:, *window] != 0).any(axis=0)
    rows, columns = (np.flatnonzero(held.any(axis=1 - axis)) + window[axis].start for axis in range(2))
    return (slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)) if len(rows) else None
