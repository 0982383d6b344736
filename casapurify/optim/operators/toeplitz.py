"""Φ†WΦ as a convolution with the point-spread function."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from ducc0 import fft

from casapurify.backends.convolution.fourier_filter import FourierFilter
from casapurify.backends.convolution.fused_filter import FusedFilter
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.optim.operators.normal import Normal

FILTER: type[FourierFilter] = FusedFilter
"""The code that convolves. `LibraryFilter` computes the same operators, and a benchmark may put it here."""

# On an image of fewer pixels than this, waking threads costs more than they save.
_THREADED_PIXELS = 300**2

Kernels = Mapping[tuple[int, int], Array]
"""For Stokes planes s ≤ t, the response in s to a unit point at the centre of t, on `kernel_grid`.

Planes that are not coupled are left out, and planes with the same weights share one array.
"""


def stacked(parts: Sequence[Kernels]) -> Kernels:
    """Join the kernels of several sets of planes that do not touch each other."""
    planes = max(max(pair) for pair in parts[0]) + 1
    joined = {}
    for number, kernels in enumerate(parts):
        for (s, t), kernel in kernels.items():
            joined[s + planes * number, t + planes * number] = kernel
    return joined


def kernel_grid(grid: Grid) -> Grid:
    """Return a grid that holds every offset between two pixels and is quick to transform."""
    return grid.resized(2 * fft.good_size(grid.ny, True), 2 * fft.good_size(grid.nx, True))


@dataclass(frozen=True, eq=False)
class _Diagonal:
    """What a plane does to itself. Planes that share a kernel share one of these."""

    convolution: FourierFilter
    wrapped_gains: Array
    """The eigenvalues of the nearby operator that the preconditioner inverts."""
    circulant_spectrum: Array


class Toeplitz(Normal):
    """(Nx)_s = Σ_t kernel_st ∗ x_t, which is exact when there are no w-terms.

    The preconditioner tapers the kernel with a triangle (Fejér's window) and wraps it around the image. That gives
    the nearest operator to N that a Fourier transform diagonalises (T. Chan 1988).
    """

    def __init__(self, grid: Grid, kernels: Kernels, nthreads: int = 1) -> None:
        self._nthreads = nthreads if grid.size > _THREADED_PIXELS else 1
        self._diagonals: dict[int, _Diagonal] = {}
        self._couplings: dict[tuple[int, int], FourierFilter] = {}
        by_kernel: dict[int, _Diagonal] = {}
        for (s, t), kernel in kernels.items():
            if s != t:
                self._couplings[s, t] = FILTER.of(kernel, grid.shape, wraps=False, symmetric=False)
                self._couplings[t, s] = self._couplings[s, t].transposed
                continue
            if id(kernel) not in by_kernel:
                by_kernel[id(kernel)] = _Diagonal(
                    convolution=FILTER.of(kernel, grid.shape, wraps=False, symmetric=True),
                    wrapped_gains=_wrapped_gains(kernel, grid.shape),
                    circulant_spectrum=_circulant_spectrum(kernel, grid.shape, self._nthreads),
                )
            self._diagonals[s] = by_kernel[id(kernel)]
        # The preconditioner's filters are kept for as long as the shift stays the same.
        self._shift = np.nan
        self._inverses: dict[_Diagonal, FourierFilter] = {}

    def forward(self, image: Array) -> Array:
        result = np.empty(image.shape, image.dtype)
        for s in range(len(image)):
            self._diagonals[s].convolution.apply(image[s], result[s], self._nthreads)
        for (s, t), coupling in self._couplings.items():
            leaked = np.empty_like(result[s])
            coupling.apply(image[t], leaked, self._nthreads)
            result[s] += leaked
        return result

    def first_plane(self, plane: Array) -> Array:
        """Return what the first plane (y, x) does to itself."""
        result = np.empty_like(plane)
        self._diagonals[0].convolution.apply(plane, result, self._nthreads)
        return result

    def precondition(self, image: Array, shift: float) -> Array:
        if shift != self._shift:
            self._inverses = {
                diagonal: type(diagonal.convolution)(1 / (diagonal.wrapped_gains + np.float32(shift)))
                for diagonal in set(self._diagonals.values())
            }
            self._shift = shift
        result = np.empty(image.shape, image.dtype)
        for s in range(len(image)):
            self._inverses[self._diagonals[s]].apply(image[s], result[s], self._nthreads)
        return result

    def spectrum(self, plane: int) -> Array:
        """Return the eigenvalues of the circulant nearest to a plane's operator, laid out as the image's real FFT."""
        return self._diagonals[plane].circulant_spectrum


def _circulant_spectrum(kernel: Array, shape: tuple[int, int], nthreads: int) -> Array:
    """Transform c_k = (1 − k/n)·kernel_k + (k/n)·kernel_(k−n), which is formed along each axis of n pixels in turn."""
    folded: Array = np.fft.ifftshift(kernel).astype(np.float32)
    for size in shape:
        share = (np.arange(size, dtype=np.float32) / size)[:, None]
        folded = ((1 - share) * folded[:size] + share * folded[-size:]).T
    return np.maximum(fft.r2c(np.ascontiguousarray(folded), nthreads=nthreads).real, 0)


def _wrapped_gains(kernel: Array, shape: tuple[int, int]) -> Array:
    tapered = kernel * _triangle(kernel.shape[0], shape[0])[:, None] * _triangle(kernel.shape[1], shape[1])
    return np.maximum(FILTER.of(tapered, shape, wraps=True, symmetric=True).gains, 0)


def _triangle(length: int, half_width: int) -> Array:
    offsets = np.arange(length, dtype=np.float32) - length // 2
    return np.maximum(1 - np.abs(offsets) / half_width, 0)
