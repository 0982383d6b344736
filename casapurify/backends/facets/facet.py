"""The Fourier transform of one facet of an image."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from ducc0 import fft

from casapurify.backends.facets import gridding_kernels, pixel_kernels, sample_kernels
from casapurify.backends.facets.baselines import Baselines
from casapurify.backends.facets.gridding_kernels import WIDTH
from casapurify.backends.facets.kaiser_bessel import grid_correction, padding_for, tap_polynomials
from casapurify.backends.facets.w_series import STEPS_PER_RADIAN, TangentPlane, series_terms
from casapurify.backends.fringes import fill_phasors
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window
from casapurify.core.kernels import read_only
from casapurify.core.resources.scratch import scratch
from casapurify.parallel.threads import map_threads

# A footprint reaches this many cells beyond its sample, so the uv grid keeps this many columns below u = 0.
_MARGIN = WIDTH // 2
# In cells. A footprint must not wrap around onto itself.
_SMALLEST_GRID = 4 * WIDTH
# Below this many pixels and samples together, waking threads costs more than they save.
_THREADED_SIZE = 30_000
# Each thread sorts its samples by tile, and with fewer than this it would meet each tile too seldom.
_SORTED_TOGETHER = 200_000
# The rows that are transformed together have about this many cells, and stay in the cache.
_STRIP_CELLS = 1 << 17
# Their number is a multiple of this, which fills the vectors of ducc0's FFT.
_STRIP_ROWS = 16


@dataclass(frozen=True)
class _Task:
    """Some terms of the w-series of one plane, which one thread takes."""

    plane: int
    orders: list[int]


class Facet:
    """V = Σ x · exp(+2πi(ul + vm + w(n − 1))) over a grid whose central pixel is at `centre`, in single precision.

    Each term of the series in `w_series` is the FFT of a real image, which the samples that need that term read
    through a Kaiser–Bessel kernel. As the image is real, the uv grid holds only one sign of u, and a sample on the
    other side is replaced by its mirror image.

    A facet lives in its thread's scratch arrays, so it lasts only until that thread makes another. Use it once.
    """

    def __init__(
        self,
        grid: Grid,
        centre: tuple[float, float],
        baselines: Baselines,
        *,
        accuracy: float,
        w_terms: bool,
        nthreads: int,
    ) -> None:
        self._grid = grid
        self._nthreads = nthreads if len(baselines) + grid.size > _THREADED_SIZE else 1
        padding = padding_for(accuracy)
        self._taps = tap_polynomials(padding)
        self._height = _padded_size(grid.ny, padding)
        self._width = _padded_size(grid.nx, padding)

        tangent = TangentPlane.of(grid, centre) if w_terms else TangentPlane()
        self._terms = series_terms(tangent.largest_phase(baselines.longest_w), accuracy)
        self._x_factors = _screen_factors(grid.east[0], centre[0], self._width, padding)
        self._y_factors = _screen_factors(grid.north[:, 0], centre[1], self._height, padding).T.copy()
        self._sphere = np.zeros(2, np.float32)
        if len(self._terms) > 1:
            n_centre = np.sqrt(1 - centre[0] ** 2 - centre[1] ** 2)
            self._sphere[:] = (n_centre, 0.5 / n_centre / tangent.deviation)

        mapping = _uvw_mapping(grid, centre, tangent)
        # Columns beyond the longest baseline are left out of the uv grid.
        most_cycles = min(np.abs(mapping[0]) @ baselines.longest, 0.5)
        self._columns = int(most_cycles * self._width + 1e-6) + WIDTH + 1
        self._samples = scratch("samples", (len(baselines),), sample_kernels.SAMPLE)
        self._phasors = scratch("phasors", (len(baselines),), np.complex64)
        self._place_samples(baselines, mapping, nthreads)

    def add_forward(self, image: Array, values: Array) -> None:
        """Add the visibilities of the facet's image (plane, y, x) in Jy/pixel to `values` (plane, sample) in Jy."""
        image = read_only(image, np.float32)

        def predict(task: _Task, nthreads: int) -> Array:
            total = np.zeros(len(self._samples), np.complex64)
            for order in task.orders:
                term = self._terms[order]
                cells = self._image_to_cells(image[task.plane], order, nthreads)
                gridding_kernels.degrid(
                    self._samples, term.table, term.is_imaginary, term.least_phase, self._taps, cells, total
                )
            return total

        for plane, total in self._sum_by_plane(predict, self._share_terms(image)).items():
            sample_kernels.add_values(self._samples, self._phasors, total, values[plane])

    def add_adjoint(self, values: Array, image: Array, window: Window) -> None:
        """Add the adjoint of `values` (plane, sample) to the facet's `window` of a contiguous image."""
        batches = self._share_terms(values)
        has_one_task = sum(map(len, batches)) == 1

        def correlate(task: _Task, nthreads: int) -> Array | None:
            # A single task is the last to need the phasors, and may overwrite them.
            sorted_values = self._phasors if has_one_task else scratch("values", self._samples.shape, np.complex64)
            sample_kernels.take_values(self._samples, self._phasors, values[task.plane], sorted_values)
            # Only the thread that has a plane's first term may add to the image itself.
            adds_in_place = task.orders[0] == 0
            target = image[task.plane, window[0]] if adds_in_place else np.zeros(self._grid.shape, np.float32)
            first_column = int(window[1].start) if adds_in_place else 0
            for order in task.orders:
                term = self._terms[order]
                cells = self._empty_cells()
                cells[:] = 0
                gridding_kernels.grid(
                    self._samples, term.table, term.is_imaginary, term.least_phase, self._taps, cells, sorted_values
                )
                self._add_cells_to_image(cells, target, first_column=first_column, order=order, nthreads=nthreads)
            return None if adds_in_place else target

        for plane, total in self._sum_by_plane(correlate, batches).items():
            image[plane, *window] += total

    def _place_samples(self, baselines: Baselines, mapping: Array, nthreads: int) -> None:
        """Fill the samples and their phasors, in an order that keeps neighbours on the uv grid together."""
        rows, channels = baselines.shape
        parts = max(min(nthreads, len(baselines) // _SORTED_TOGETHER), 1)

        def place(part: int) -> None:
            first_row = rows * part // parts
            last_row = rows * (part + 1) // parts
            span = slice(first_row * channels, last_row * channels)
            phasors = self._phasors[span]
            turns = scratch("turns", phasors.shape, np.float32)
            sample_kernels.place(
                uvw=baselines.uvw[first_row:last_row],
                per_metre=baselines.per_metre,
                mapping=mapping,
                height=self._height,
                width=self._width,
                columns=self._columns,
                margin=_MARGIN,
                first_index=span.start,
                tiles=phasors.view(np.uint32),  # The phasors' memory is free until they are filled.
                samples=self._samples[span],
                turns=turns,
            )
            fill_phasors(turns, phasors)

        map_threads(place, range(parts))

    def _image_to_cells(self, plane: Array, order: int, nthreads: int) -> Array:
        """Return the uv grid of one term: the FFT of a plane times that term's screen."""
        cells = self._empty_cells()
        period = cells[: self._height]
        middle = self._grid.ny // 2
        for strip, rows, spectra in self._strips(nthreads):
            pixel_kernels.pad_rows(plane[strip], self._x_factors, self._y_factors[strip], self._sphere, order, rows)
            fft.r2c(rows, axes=(1,), out=spectra, nthreads=nthreads)
            pixel_kernels.spectra_to_cells(spectra, strip.start - middle, _MARGIN, period)
        period[self._grid.ny - middle : self._height - middle] = 0
        fft.c2c(period, axes=(0,), out=period, nthreads=nthreads)
        cells[self._height :] = cells[:WIDTH]
        return cells

    def _add_cells_to_image(self, cells: Array, target: Array, *, first_column: int, order: int, nthreads: int) -> None:
        """Apply the adjoint of `_image_to_cells`, which overwrites the cells."""
        period = cells[: self._height]
        middle = self._grid.ny // 2
        cells[:WIDTH] += cells[self._height :]
        fft.c2c(period, axes=(0,), forward=False, out=period, nthreads=nthreads)
        for strip, rows, spectra in self._strips(nthreads):
            pixel_kernels.cells_to_spectra(period, strip.start - middle, _MARGIN, spectra)
            fft.c2r(
                spectra,
                axes=(1,),
                lastsize=self._width,
                forward=False,
                out=rows,
                nthreads=nthreads,
                allow_overwriting_input=True,
            )
            pixel_kernels.add_rows(
                rows, self._x_factors, self._y_factors[strip], self._sphere, order, first_column, target[strip]
            )

    def _empty_cells(self) -> Array:
        """Return room for a uv grid. Its first rows are repeated after its last, so that no footprint wraps around."""
        return scratch("cells", (self._height + WIDTH, self._columns), np.complex64)

    def _strips(self, nthreads: int) -> Iterator[tuple[slice, Array, Array]]:
        """Yield some of the image's rows at a time, with room for them when padded and for their spectra."""
        count = (_STRIP_CELLS * nthreads**2 // self._width // _STRIP_ROWS + 1) * _STRIP_ROWS
        for start in range(0, self._grid.ny, count):
            height = min(count, self._grid.ny - start)
            rows = scratch("rows", (height, self._width), np.float32)
            spectra = scratch("spectra", (height, self._width // 2 + 1), np.complex64)
            yield slice(start, start + height), rows, spectra

    def _share_terms(self, planes: Array) -> list[list[_Task]]:
        """Deal out the terms of the planes that are not zero. Returns the tasks of each thread."""
        occupied = [number for number, plane in enumerate(planes) if plane.any()]
        pairs = [(plane, order) for plane in occupied for order in range(len(self._terms))]
        threads = min(self._nthreads, len(pairs))
        batches = []
        for thread in range(threads):
            orders_by_plane: dict[int, list[int]] = {}
            for plane, order in pairs[thread::threads]:
                orders_by_plane.setdefault(plane, []).append(order)
            batches.append([_Task(plane, orders) for plane, orders in orders_by_plane.items()])
        return batches

    def _sum_by_plane(self, work: Callable[[_Task, int], Array | None], batches: list[list[_Task]]) -> dict[int, Array]:
        """Run each batch on a thread, and add up the results. `work` also takes the threads that its FFTs may use."""
        if not batches:
            return {}

        def run(batch: list[_Task]) -> list[Array | None]:
            return [work(task, self._nthreads // len(batches)) for task in batch]

        sums: dict[int, Array] = {}
        for batch, results in zip(batches, map_threads(run, batches), strict=True):
            for task, result in zip(batch, results, strict=True):
                if result is None:
                    continue
                if task.plane in sums:
                    result += sums[task.plane]
                sums[task.plane] = result
        return sums


def _padded_size(pixels: int, padding: float) -> int:
    """Return an even number of cells that is quick to transform."""
    return max(2 * int(fft.good_size(int(np.ceil(padding * pixels / 2)), True)), _SMALLEST_GRID)


def _screen_factors(offsets: Array, centre: float, cells: int, padding: float) -> Array:
    """Return what `pixel_kernels` needs along one axis, (3, pixel), given each pixel's offset from the centre."""
    correction = grid_correction(len(offsets), cells, padding)
    return np.array([correction, offsets**2, offsets * (2 * centre + offsets)], np.float32)


def _uvw_mapping(grid: Grid, centre: tuple[float, float], tangent: TangentPlane) -> Array:
    """Return the matrix (4, 3) that takes uvw in wavelengths to the four numbers that place a sample."""
    east, north = centre
    cycles_per_column = [grid.dx, 0, tangent.slope_l * grid.dx]
    cycles_per_row = [0, -grid.dy, -tangent.slope_m * grid.dy]
    series_phase = [0, 0, 2 * np.pi * tangent.deviation * STEPS_PER_RADIAN]
    turns_at_centre = [east, north, tangent.height + (tangent.slope_l * east + tangent.slope_m * north)]
    return np.array([cycles_per_column, cycles_per_row, series_phase, turns_at_centre])
