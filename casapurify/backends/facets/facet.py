"""The Fourier sum of one facet of an image, with its w-terms as a short series."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import chain, groupby

import numpy as np
from ducc0 import fft

from casapurify.backends.facets import facet_kernels as loops
from casapurify.backends.vector_sizes import DEGREE, WIDTH
from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED, Grid, Window
from casapurify.core.scratch import scratch
from casapurify.parallel.threads import map_threads

# The padding of the grid that is right to 10⁻⁵, and that which serves from `_COARSE` on.
_PADDINGS, _COARSE = (1.55, 1.25), 1e-3
# Entries of the coefficients' table to a radian.
_STEPS = 256
_SMALLEST_GRID = 4 * WIDTH
# Below this many pixels and samples, waking threads costs more than they save.
_THREADED = 30_000
# Each thread sorts its own samples by tile, and fewer than this would meet each tile too seldom.
_SORTED_TOGETHER = 200_000
# The rows that are transformed together have about this many cells, and stay in the cache.
_STRIP = 1 << 17

_Run = tuple[int, int, list[int]]
"""A thread, a plane, and the orders of the terms of that plane that it takes."""


@dataclass(frozen=True, eq=False)
class Baselines:
    """`uvw` is (row, 3) in metres, and `longest` is the largest |u|, |v| and |w| in wavelengths."""

    uvw: Array
    per_metre: Array
    longest: Array

    @classmethod
    def of(cls, uvw: Array, frequencies: Array) -> "Baselines":
        uvw, per_metre = np.ascontiguousarray(uvw, float), np.asarray(frequencies, float) / LIGHT_SPEED
        loops.longest(uvw, longest := np.empty(3))
        longest *= np.abs(per_metre).max(initial=0)
        if not np.isfinite(longest).all():
            raise ValueError("uvw and frequencies must be finite")
        return cls(uvw, per_metre, longest)

    def __len__(self) -> int:
        return len(self.uvw) * len(self.per_metre)


class Facet:
    """V = Σ x · exp(+2πi(ul + vm + w(n − 1))) over a grid whose middle pixel is at `centre`, in single precision.

    On it n − 1 is a plane plus Δ·t, with |t| ≤ 1. The plane shears u and v and turns the phase (Kogan & Greisen 2009).
    With z = 2πwΔ the rest is exp(izt) = Σ_k ε_k·iᵏ·J_k(z)·T_k(t), so each term is the transform of a real image, read
    through a Kaiser–Bessel kernel (Beatty et al. 2005) by the samples whose z is large enough to need it.

    It lives in its thread's scratch, and so lasts only until that thread makes another. Use it once.
    """

    def __init__(
        self,
        grid: Grid,
        centre: tuple[float, float],
        baselines: Baselines,
        accuracy: float,
        w_terms: bool,
        nthreads: int,
    ) -> None:
        self._padding = padding_for(accuracy)
        self._useful_threads = nthreads if len(baselines) + grid.size > _THREADED else 1
        self._height, self._width = (
            max(2 * fft.good_size(int(np.ceil(self._padding * size / 2)), True), _SMALLEST_GRID) for size in grid.shape
        )
        self._across = _axis(grid.east[0], centre[0], self._width, self._padding)
        self._down = _axis(grid.north[:, 0], centre[1], self._height, self._padding).T.copy()
        plane = tangent_plane(grid, centre) if w_terms else np.zeros(4)
        self._terms = series(2 * np.pi * baselines.longest[2] * plane[3], accuracy)
        self._centre = np.zeros(2, np.float32)
        if len(self._terms) > 1:
            self._centre[:] = (depth := np.sqrt(1 - centre[0] ** 2 - centre[1] ** 2)), 0.5 / depth / plane[3]
        mapping = np.array([
            [grid.dx, 0, plane[1] * grid.dx], [0, -grid.dy, -plane[2] * grid.dy],
            [0, 0, 2 * np.pi * plane[3] * _STEPS], [*centre, plane[0] + plane[1:3] @ centre],
        ])  # fmt: skip
        # Columns beyond the longest baseline are not transformed.
        self._pitch = int(min(np.abs(mapping[0]) @ baselines.longest, 0.5) * self._width + 1e-6) + WIDTH + 1
        self._samples = scratch("samples", (len(baselines),), loops.SAMPLE)
        self._turns = scratch("turns", (len(baselines),), np.complex64)
        self._shape, parts = grid.shape, max(min(nthreads, len(baselines) // _SORTED_TOGETHER), 1)

        def place(part: int) -> None:
            rows = slice(*(len(baselines.uvw) * own // parts for own in (part, part + 1)))
            own = slice(rows.start * len(baselines.per_metre), rows.stop * len(baselines.per_metre))
            tiles, angles = self._turns[own].view(np.float32).reshape(2, -1)
            sizes = self._height, self._width, self._pitch
            loops.place(
                baselines.uvw[rows],
                baselines.per_metre,
                mapping,
                *sizes,
                own.start,
                self._samples[own],
                self._turns[own],
                tiles.view(np.uint32),
                angles,
            )

        map_threads(place, range(parts))

    def add_forward(self, image: Array, values: Array) -> None:
        """(plane, y, x) in Jy/pixel, added to (plane, sample) in Jy."""
        image, middle = np.ascontiguousarray(image, np.float32), self._shape[0] // 2

        def predict(number: int, inner: int) -> Array:
            (_, plane, orders), cells, total = runs[number], self._cells(), np.zeros(len(self._samples), np.complex64)
            for order in orders:
                for strip, rows, spectra in self._strips(inner):
                    loops.spread(image[plane, strip], self._across, self._down[strip], self._centre, order, rows)
                    fft.r2c(rows, axes=(1,), out=spectra, nthreads=inner)
                    loops.unfold(spectra, strip.start - middle, cells)
                cells[self._shape[0] - middle : self._height - middle] = 0
                fft.c2c(cells[:-WIDTH], axes=(0,), out=cells[:-WIDTH], nthreads=inner)
                cells[-WIDTH:] = cells[:WIDTH]
                loops.degrid(self._samples, *self._terms[order], _taps(self._padding), cells, total)
            return total

        for plane, total in self._summed(predict, runs := self._runs(image)).items():
            loops.add_values(self._samples, self._turns, total, values[plane])

    def add_adjoint(self, values: Array, image: Array, window: Window) -> None:
        """To the facet's `window` of a contiguous image."""

        def correlate(number: int, inner: int) -> Array | None:
            (_, plane, orders), cells = runs[number], self._cells()
            own = self._turns if len(runs) == 1 else scratch("values", self._samples.shape, np.complex64)
            loops.take_values(self._samples, self._turns, values[plane], own)
            # Only one thread may add to a plane.
            total = None if orders[0] == 0 else np.zeros(self._shape, np.float32)
            target, left = (image[plane, window[0]], int(window[1].start)) if total is None else (total, 0)
            for order in orders:
                cells[:] = 0
                loops.grid(self._samples, *self._terms[order], _taps(self._padding), cells, own)
                cells[:WIDTH] += cells[-WIDTH:]
                fft.c2c(cells[:-WIDTH], axes=(0,), forward=False, out=cells[:-WIDTH], nthreads=inner)
                for strip, rows, spectra in self._strips(inner):
                    loops.fold(spectra, strip.start - self._shape[0] // 2, cells)
                    fft.c2r(
                        spectra, axes=(1,), lastsize=self._width, forward=False, out=rows, nthreads=inner,
                        allow_overwriting_input=True,
                    )  # fmt: skip
                    loops.collect(target[strip], left, self._across, self._down[strip], self._centre, order, rows)
            return total

        for plane, total in self._summed(correlate, runs := self._runs(values)).items():
            image[plane, *window] += total

    def _runs(self, planes: Array) -> list[_Run]:
        """Threads share the terms of the planes that are not zero."""
        jobs = [(n, order) for n, plane in enumerate(planes) if plane.any() for order in range(len(self._terms))]
        threads = min(self._useful_threads, len(jobs))
        return [
            (thread, plane, [order for _, order in own])
            for thread in range(threads)
            for plane, own in groupby(jobs[thread::threads], key=lambda job: job[0])
        ]

    def _summed(self, work: Callable[[int, int], Array | None], runs: list[_Run]) -> dict[int, Array]:
        """By plane. `work` takes the number of a run, and the threads that it may use."""
        threads, sums = runs[-1][0] + 1 if runs else 1, dict[int, Array]()

        def run(thread: int) -> list[Array | None]:
            return [work(n, self._useful_threads // threads) for n, own in enumerate(runs) if own[0] == thread]

        for (_, plane, _), total in zip(runs, chain(*map_threads(run, range(threads))), strict=True):
            if total is not None:
                sums[plane] = np.add(total, sums[plane], out=total) if plane in sums else total
        return sums

    def _cells(self) -> Array:
        return scratch("columns", (self._height + WIDTH, self._pitch), np.complex64)

    def _strips(self, nthreads: int) -> Iterator[tuple[slice, Array, Array]]:
        """Some of the image's rows at a time, with room for them padded, and for their spectra."""
        count = _STRIP * nthreads**2 // self._width // 16 * 16 + 16
        for start in range(0, self._shape[0], count):
            height = min(count, self._shape[0] - start)
            yield (
                slice(start, start + height),
                scratch("rows", (height, self._width), np.float32),
                scratch("spectra", (height, self._width // 2 + 1), np.complex64),
            )


def padding_for(accuracy: float) -> float:
    return _PADDINGS[accuracy >= _COARSE]


def tangent_plane(grid: Grid, centre: tuple[float, float]) -> Array:
    """The constant of the plane that n − 1 lies within Δ of, its slopes by l and m, and Δ."""
    middle = np.array(centre)
    corners = middle + np.array([[x, y] for x in grid.east[0, [0, -1]] for y in grid.north[[0, -1], 0]])
    slopes, places = -middle / np.sqrt(1 - middle @ middle), np.vstack([middle, corners])
    squared = np.sum(places**2, axis=1)
    # n is concave, so it meets its tangent at the centre and is farthest from it in a corner.
    heights = -squared / (1 + np.sqrt(1 - squared)) - places @ slopes
    return np.array([(heights.max() + heights.min()) / 2, *slopes, np.ptp(heights) / 2])


def series(reach: float, accuracy: float) -> list[tuple[Array, bool, float]]:
    """The terms that |z| ≤ `reach` needs: each one's table, whether it is imaginary, and the least depth to use it."""
    return [term for term in _series(int(reach) + 1, accuracy) if term[2] <= reach * _STEPS]


@cache
def _series(reach: int, accuracy: float) -> list[tuple[Array, bool, float]]:
    count, middle = 2 * (reach + 8), reach * _STEPS + 1
    angles, depths = np.pi * (np.arange(count) + 0.5) / count, np.arange(-middle, middle + 1) / _STEPS
    tables = np.cos(np.outer(range(count), angles)) @ np.exp(1j * np.outer(np.cos(angles), depths)) * 2 / count
    tables[0] /= 2
    terms = []
    for order, table in enumerate(tables):
        if (needed := np.abs(table[middle:]) > accuracy).any():
            # Within a step of the table, the coefficient is about linear.
            first = int(needed.argmax())
            least = first - 1 + accuracy / abs(table[middle + first]) if first else 0
            terms.append((np.array(table.imag if order % 2 else table.real, np.float32), bool(order % 2), float(least)))
    return terms


def _shape_of(padding: float) -> float:
    return float(np.pi * np.sqrt((WIDTH * (1 - 0.5 / padding)) ** 2 - 0.8))


@cache
def _taps(padding: float) -> Array:
    places, shape = np.cos(np.pi * (np.arange(4 * DEGREE) + 0.5) / (4 * DEGREE)), _shape_of(padding)
    distances = (np.arange(WIDTH) - (WIDTH - 1) / 2 - places[:, None] / 2) * 2 / WIDTH
    values = np.i0(shape * np.sqrt(1 - distances**2)) / np.i0(shape)
    return np.array(np.polyfit(places, values, DEGREE), np.float32, order="C")


def _axis(offsets: Array, centre: float, padded: int, padding: float) -> Array:
    """(3, pixel): what a term's screen is made from."""
    return np.array([_gains(len(offsets), padded, padding), offsets**2, offsets * (2 * centre + offsets)], np.float32)


@lru_cache(64)
def _gains(size: int, padded: int, padding: float) -> Array:
    """One over the kernel's transform, on an axis of the image."""
    shape = _shape_of(padding)
    root = np.sqrt(shape**2 - (np.pi * WIDTH * (np.arange(size) - size // 2) / padded) ** 2)
    return np.array(np.i0(shape) * root / np.sinh(root) / WIDTH, np.float32)
