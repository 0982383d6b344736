"""Convolving an image by transforms that are fused with the product, and so stay in the cache."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from ducc0 import fft

from casapurify.backends.convolution import filter_kernels
from casapurify.backends.convolution.filter_kernels import LANES, SLOT
from casapurify.backends.convolution.fourier_filter import FourierFilter, fold, periods
from casapurify.core.arrays import Array
from casapurify.core.kernels import read_only
from casapurify.core.resources.scratch import scratch
from casapurify.parallel.threads import map_threads

# Shifting the frequencies along y by this share of a step makes a lap of the transform multiply by −i.
_Y_SHIFT = 0.25
# Shifting those along x by this share makes a lap change the sign.
_X_SHIFT = 0.5


class FusedFilter(FourierFilter):
    """A `FourierFilter` that is computed by the kernels of `filter_kernels`, on eight lines at once.

    Along y, a real convolution of period 2m that wraps with a change of sign is a complex one of period m that wraps
    with a factor −i (the right-angle convolution of Crandall & Fagin 1994). Along x, a linear convolution is the mean
    of a circular one and one that wraps with a change of sign, each of half the period.

    The gains are (block of eight frequencies along y, shift along x, real or imaginary part, frequency along x, lane).
    """

    @classmethod
    def of(cls, kernel: Array, shape: tuple[int, int], *, wraps: bool, symmetric: bool) -> Self:
        ny, nx = shape
        period_y, period_x = periods(shape, wraps)
        height = period_y // 2
        width = period_x if wraps else period_x // 2
        y_plan = _plan(height, _Y_SHIFT)
        x_plan = _plan(width, _X_SHIFT)
        folded = fold(kernel, ny, height, factor=-1j)
        folded *= y_plan.twist[:, None]
        columns = fft.c2c(folded, axes=(0,))[y_plan.order].T
        spectra = [fft.c2c(fold(columns, nx, width, factor=1), axes=(0,))]
        if not wraps:
            folded = fold(columns, nx, width, factor=-1)
            folded *= x_plan.twist[:, None]
            spectra.append(fft.c2c(folded, axes=(0,)))
        parts = [[spectrum.real] if symmetric else [spectrum.real, spectrum.imag] for spectrum in spectra]
        gains = np.array(parts)[:, :, x_plan.order]
        in_blocks = gains.reshape(*gains.shape[:3], height // LANES, LANES)
        return cls(np.ascontiguousarray(np.moveaxis(in_blocks, 3, 0)))

    @property
    def transposed(self) -> Self:
        conjugate = self.gains.copy()
        conjugate[:, :, 1:] *= -1
        return type(self)(conjugate)

    def apply(self, plane: Array, out: Array, nthreads: int) -> None:
        ny, nx = plane.shape
        if nx % LANES == 0 and out.dtype == np.float32 and out.flags.c_contiguous:
            self._convolve(plane, out, nthreads)
            return
        padded = np.zeros((ny, math.ceil(nx / LANES) * LANES), np.float32)
        padded[:, :nx] = plane
        self._convolve(padded, padded, nthreads)
        out[:] = padded[:, :nx]

    def _convolve(self, plane: Array, out: Array, nthreads: int) -> None:
        """Convolve a plane whose width is a multiple of eight. `out` is contiguous float32, and may be the plane."""
        plane = read_only(plane, np.float32)
        row_blocks, shifts, _, width, _ = self.gains.shape
        column_blocks = plane.shape[1] // LANES
        height = row_blocks * LANES
        y_plan = _plan(height, _Y_SHIFT)
        x_plan = _plan(width, _X_SHIFT)
        # The one spare slot keeps the blocks out of each other's cache sets.
        work = scratch("filter", (column_blocks, (height + 1) * SLOT), np.float32)

        def run(stage: Callable[..., None], array: Array, plan: _Plan, twist: Array, blocks: int) -> None:
            def run_share(thread: int) -> None:
                first = blocks * thread // nthreads
                last = blocks * (thread + 1) // nthreads
                stage(array, work, twist, plan.roots, plan.radices, first, last)

            map_threads(run_share, range(nthreads))

        normalised_twist = y_plan.twist / np.float32(height * width * shifts)
        run(filter_kernels.transform_columns, plane, y_plan, y_plan.twist, column_blocks)
        run(filter_kernels.filter_rows, self.gains, x_plan, x_plan.twist, row_blocks)
        run(filter_kernels.restore_columns, out, y_plan, normalised_twist, column_blocks)


@dataclass(frozen=True, eq=False)
class _Plan:
    """The tables of a transform of one length."""

    radices: Array
    """The factors of the length, in the order of the forward transform's stages."""
    roots: Array
    """exp(−2πi·k/length) for each k."""
    twist: Array
    """The phase ramp that shifts the frequencies."""
    order: Array
    """The frequency that the forward transform leaves in each place."""


@lru_cache(256)
def _plan(length: int, shift: float) -> _Plan:
    radices: list[int] = []
    rest = length
    for radix in (4, 2, 3, 5):
        while rest % radix == 0:
            radices.insert(0, radix)
            rest //= radix
    exponents = -2j * np.pi * np.arange(length) / length
    return _Plan(
        radices=np.array(radices),
        roots=np.exp(exponents).astype(np.complex64),
        twist=np.exp(exponents * shift).astype(np.complex64),
        order=np.arange(length).reshape(radices[::-1]).T.ravel(),
    )
