"""The Fourier sum of one facet of an image, with its w-terms as a short series."""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.core.record import record
from casapurify.core.scratch import scratch
from casapurify.core.threads import map_threads
from casapurify.operators import facet_kernels as loops
from casapurify.operators.vector_sizes import DEGREE, WIDTH

# The padding of the grid that is right to 10⁻⁵, and that which serves from `_COARSE` on.
_PADDINGS, _COARSE = (1.55, 1.25), 1e-3
# Entries of the coefficients' table to a radian.
_STEPS = 256
_SMALLEST_GRID = 4 * WIDTH
# Below this many pixels and samples, waking threads costs more than they save.
_THREADED = 30_000
# Each thread sorts its own samples by tile, and fewer than this would meet each tile too seldom.
_SORTED_TOGETHER = 200_000

_Work = Callable[[list[tuple[int, int]], int], dict[int, Array]]


@record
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
        self._padding, self._nthreads = padding_for(accuracy), nthreads
        self._height, self._width = (
            max(2 * fft.good_size(int(np.ceil(self._padding * size / 2)), True), _SMALLEST_GRID) for size in grid.shape
        )
        self._gains = _gains(grid.ny, self._height, self._padding), _gains(grid.nx, self._width, self._padding)
        plane = tangent_plane(grid, centre) if w_terms else np.zeros(4)
        self._terms = series(2 * np.pi * baselines.longest[2] * plane[3], accuracy)
        self._bulges = np.empty(grid.shape if len(self._terms) > 1 else (1, 1), np.float32)
        if len(self._terms) > 1:
            loops.bulge(grid.east[0] + centre[0], grid.north[:, 0] + centre[1], plane, self._bulges)
        mapping = np.array([
            [grid.dx, 0, plane[1] * grid.dx], [0, -grid.dy, -plane[2] * grid.dy],
            [0, 0, 2 * np.pi * plane[3] * _STEPS], [*centre, plane[0] + plane[1:3] @ centre],
        ])  # fmt: skip
        # Columns beyond the longest baseline are not transformed.
        self._pitch = int(min(np.abs(mapping[0]) @ baselines.longest, 0.5) * self._width + 1e-6) + WIDTH + 1
        self._samples, self._turns = (np.empty(len(baselines), kind) for kind in (loops.SAMPLE, np.complex64))
        self._shape, parts = grid.shape, max(min(nthreads, len(baselines) // _SORTED_TOGETHER), 1)

        def place(part: int) -> None:
            rows = slice(*(len(baselines.uvw) * own // parts for own in (part, part + 1)))
            own = slice(rows.start * len(baselines.per_metre), rows.stop * len(baselines.per_metre))
            sizes = self._height, self._width, self._pitch
            loops.place(
                baselines.uvw[rows],
                baselines.per_metre,
                mapping,
                *sizes,
                own.start,
                self._samples[own],
                self._turns[own],
            )

        map_threads(place, range(parts))

    def add_forward(self, image: Array, values: Array) -> None:
        """(plane, y, x) in Jy/pixel, added to (plane, sample) in Jy."""
        image = np.ascontiguousarray(image, np.float32)

        def predict(jobs: list[tuple[int, int]], inner: int) -> dict[int, Array]:
            (rows, spectra, cells), sums = self._arrays(), dict[int, Array]()
            for plane, order in jobs:
                loops.spread(image[plane], self._bulges, order, *self._gains, rows)
                fft.r2c(rows, axes=(1,), out=spectra, nthreads=inner)
                loops.unfold(spectra, cells)
                fft.c2c(cells[:-WIDTH], axes=(0,), out=cells[:-WIDTH], nthreads=inner)
                cells[-WIDTH:] = cells[:WIDTH]
                if plane not in sums:
                    sums[plane] = np.zeros(len(self._samples), np.complex64)
                loops.degrid(self._samples, *self._terms[order], _taps(self._padding), cells, sums[plane])
            return sums

        for plane, total in self._shared(predict, image).items():
            loops.add_values(self._samples, self._turns, total, values[plane])

    def add_adjoint(self, values: Array, image: Array) -> None:
        def correlate(jobs: list[tuple[int, int]], inner: int) -> dict[int, Array]:
            (rows, spectra, cells), sums = self._arrays(), dict[int, Array]()
            own = np.empty(len(self._samples), np.complex64)
            for plane, order in jobs:
                if plane not in sums:
                    sums[plane] = np.zeros(self._shape, np.float32)
                    loops.take_values(self._samples, self._turns, values[plane], own)
                cells[:] = 0
                loops.grid(self._samples, *self._terms[order], _taps(self._padding), cells, own)
                cells[:WIDTH] += cells[-WIDTH:]
                fft.c2c(cells[:-WIDTH], axes=(0,), forward=False, out=cells[:-WIDTH], nthreads=inner)
                loops.fold(spectra, cells)
                fft.c2r(
                    spectra, axes=(1,), lastsize=self._width, forward=False, out=rows, nthreads=inner,
                    allow_overwriting_input=True,
                )  # fmt: skip
                loops.collect(sums[plane], self._bulges, order, self._gains[0] / 2, self._gains[1], rows)
            return sums

        for plane, total in self._shared(correlate, values).items():
            image[plane] += total

    def _shared(self, work: _Work, planes: Array) -> dict[int, Array]:
        """The sums of the terms of each plane that is not zero. The threads take terms in turn."""
        jobs = [(n, order) for n, plane in enumerate(planes) if plane.any() for order in range(len(self._terms))]
        nthreads = self._nthreads if len(self._samples) + self._shape[0] * self._shape[1] > _THREADED else 1
        threads = max(min(nthreads, len(jobs)), 1)
        first, *others = map_threads(lambda n: work(jobs[n::threads], nthreads // threads), range(threads))
        for sums in others:
            for plane, own in sums.items():
                first[plane] = np.add(own, first[plane], out=own) if plane in first else own
        return first

    def _arrays(self) -> tuple[Array, Array, Array]:
        return (
            scratch("rows", (self._shape[0], self._width), np.float32),
            scratch("spectra", (self._shape[0], self._width // 2 + 1), np.complex64),
            scratch("columns", (self._height + WIDTH, self._pitch), np.complex64),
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


@lru_cache(64)
def _gains(size: int, padded: int, padding: float) -> Array:
    """One over the kernel's transform, on an axis of the image."""
    shape = _shape_of(padding)
    root = np.sqrt(shape**2 - (np.pi * WIDTH * (np.arange(size) - size // 2) / padded) ** 2)
    return np.array(np.i0(shape) * root / np.sinh(root) / WIDTH, np.float32)
