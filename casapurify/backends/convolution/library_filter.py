"""Convolving an image with ducc0's FFTs: the plain twin of `FusedFilter`."""

from collections.abc import Callable
from functools import lru_cache
from typing import Self

import numpy as np
from ducc0 import fft

from casapurify.backends.convolution.fourier_filter import FourierFilter, fold, periods
from casapurify.core.arrays import Array
from casapurify.core.resources.scratch import scratch
from casapurify.parallel.threads import map_threads

# The rows or columns that are transformed together have about this many values, and stay in the cache.
_STRIP_VALUES = 1 << 17
# The lines that fill one vector of the FFT.
_VECTOR_LINES = 8
# Rows whose starts are a power of two apart would compete for the same cache sets, so each has this many spare floats.
_SPARE_FLOATS = 16


class LibraryFilter(FourierFilter):
    """A `FourierFilter` whose gains are (frequency along y, frequency along x), as a real FFT along x gives them.

    The frequencies along y lie half a step off the usual ones, which makes the change of sign on wrapping around.
    Rows of padding are never transformed along x.
    """

    @classmethod
    def of(cls, kernel: Array, shape: tuple[int, int], *, wraps: bool, symmetric: bool) -> Self:
        height, width = periods(shape, wraps)
        rows = fold(kernel.T, shape[1], width, factor=1).real.T
        columns = fold(fft.r2c(rows, axes=(1,)), shape[0], height, factor=-1) * _twist(height)
        gains = fft.c2c(columns, axes=(0,))
        return cls(np.ascontiguousarray(gains.real if symmetric else gains))

    @property
    def transposed(self) -> Self:
        return type(self)(self.gains.conj())

    def apply(self, plane: Array, out: Array, nthreads: int) -> None:
        ny, nx = plane.shape
        height, frequencies = self.gains.shape
        width = 2 * (frequencies - 1)
        twist = _twist(height)[:ny]
        untwist = twist.conj() / np.float32(height * width)
        spectra = scratch("filter spectra", (ny, frequencies), np.complex64)

        def transform_rows(strip: slice) -> None:
            rows = _row_buffer(strip, width)
            rows[:, :nx] = plane[strip]
            rows[:, nx:] = 0
            fft.r2c(rows, axes=(1,), out=spectra[strip])

        def filter_columns(strip: slice) -> None:
            columns = scratch("filter columns", (height, strip.stop - strip.start), np.complex64)
            np.multiply(spectra[:, strip], twist, out=columns[:ny])
            columns[ny:] = 0
            fft.c2c(columns, axes=(0,), out=columns)
            columns *= self.gains[:, strip]
            fft.c2c(columns, axes=(0,), forward=False, out=columns)
            np.multiply(columns[:ny], untwist, out=spectra[:, strip])

        def restore_rows(strip: slice) -> None:
            rows = _row_buffer(strip, width)
            fft.c2r(spectra[strip], axes=(1,), lastsize=width, forward=False, out=rows)
            out[strip] = rows[:, :nx]

        _in_strips(transform_rows, lines=ny, length=width, nthreads=nthreads)
        _in_strips(filter_columns, lines=frequencies, length=height, nthreads=nthreads)
        _in_strips(restore_rows, lines=ny, length=width, nthreads=nthreads)


@lru_cache(256)
def _twist(height: int) -> Array:
    """Return the phase ramp (y, 1) that shifts the frequencies along y by half a step."""
    return np.exp(-1j * np.pi * np.arange(height) / height).astype(np.complex64)[:, None]


def _row_buffer(strip: slice, width: int) -> Array:
    return scratch("filter rows", (strip.stop - strip.start, width + _SPARE_FLOATS), np.float32)[:, :width]


def _in_strips(work: Callable[[slice], None], *, lines: int, length: int, nthreads: int) -> None:
    """Call `work` on strips of the lines, which the threads share."""
    # An odd number of vectors keeps a strip's rows out of each other's cache sets too.
    vectors = _STRIP_VALUES // length // _VECTOR_LINES
    step = _VECTOR_LINES * (vectors | 1)
    strips = [slice(start, min(start + step, lines)) for start in range(0, lines, step)]

    def run(thread: int) -> None:
        for strip in strips[thread::nthreads]:
            work(strip)

    map_threads(run, range(nthreads))
