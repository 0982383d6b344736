"""Φ†WΦ as a convolution with the point-spread function."""

from collections.abc import Mapping, Sequence

import numpy as np
from ducc0 import fft

from casapurify.backends.convolution.fourier_filter import FourierFilter
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.optim.operators.normal import Normal

Kernels = Mapping[tuple[int, int], Array]
"""For Stokes planes s ≤ t, the response in s to a unit point at the centre of t, on `kernel_grid`.

Planes that are not coupled are left out, and planes with the same weights share one array.
"""


def stacked(parts: Sequence[Kernels]) -> Kernels:
    """The kernels of several sets of planes that do not touch each other."""
    size = max(max(pair) for pair in parts[0]) + 1
    return {(s + size * k, t + size * k): own for k, kernels in enumerate(parts) for (s, t), own in kernels.items()}


def kernel_grid(grid: Grid) -> Grid:
    """A grid that holds every offset between two pixels and is quick to transform."""
    return grid.resized(*(2 * fft.good_size(size, True) for size in grid.shape))


class Toeplitz(Normal):
    """(Nx)_s = Σ_t kernel_st ∗ x_t, exact when there are no w-terms.

    The preconditioner wraps the Fejér-windowed kernel around the image, which gives the nearest such operator to N
    (T. Chan 1988).
    """

    def __init__(self, grid: Grid, kernels: Kernels, nthreads: int = 1) -> None:
        # Waking threads costs more than they save on a small transform.
        self._nthreads = nthreads if grid.size > 300**2 else 1
        self._filters: dict[tuple[int, int], FourierFilter] = {}
        self._circulants, self._wrapped = dict[int, Array](), dict[int, Array]()
        made: dict[int, tuple[FourierFilter, Array, Array]] = {}
        for (s, t), kernel in kernels.items():
            if s != t:
                self._filters[s, t] = FourierFilter.of(kernel, grid.shape, wraps=False, even=False)
                self._filters[t, s] = self._filters[s, t].transposed
                continue
            if id(kernel) not in made:
                linear = FourierFilter.of(kernel, grid.shape, wraps=False, even=True)
                made[id(kernel)] = linear, _circulant(kernel, grid.shape, self._nthreads), _wrapped(kernel, grid.shape)
            self._filters[s, s], self._circulants[s], self._wrapped[s] = made[id(kernel)]
        self._shift = np.nan
        self._inverses: list[FourierFilter] = []

    def forward(self, image: Array) -> Array:
        result = np.empty(image.shape, image.dtype)
        for s, out in enumerate(result):
            self._filters[s, s].apply(image[s], out, self._nthreads)
        for (s, t), own in self._filters.items():
            if s != t:
                own.apply(image[t], part := np.empty_like(result[s]), self._nthreads)
                result[s] += part
        return result

    def first_plane(self, plane: Array) -> Array:
        """What the first plane alone does to itself."""
        self._filters[0, 0].apply(plane, result := np.empty_like(plane), self._nthreads)
        return result

    def precondition(self, image: Array, shift: float) -> Array:
        if shift != self._shift:
            gains = {id(own): own for own in self._wrapped.values()}
            inverses = {key: FourierFilter(1 / (own + np.float32(shift))) for key, own in gains.items()}
            self._shift, self._inverses = shift, [inverses[id(self._wrapped[s])] for s in range(len(image))]
        result = np.empty(image.shape, image.dtype)
        for inverse, plane, out in zip(self._inverses, image, result, strict=True):
            inverse.apply(plane, out, self._nthreads)
        return result

    def spectrum(self, plane: int) -> Array:
        """The eigenvalues of the circulant nearest to a plane's operator, laid out as a real FFT of the image."""
        return self._circulants[plane]


def _circulant(kernel: Array, shape: tuple[int, int], nthreads: int) -> Array:
    folded: Array = np.fft.ifftshift(kernel).astype(np.float32)
    for size in shape:
        share = (np.arange(size, dtype=np.float32) / size)[:, None]
        folded = ((1 - share) * folded[:size] + share * folded[-size:]).T
    return np.maximum(fft.r2c(np.ascontiguousarray(folded), nthreads=nthreads).real, 0)


def _wrapped(kernel: Array, shape: tuple[int, int]) -> Array:
    down, along = (
        np.maximum(1 - np.abs(np.arange(own, dtype=np.float32) - own // 2) / size, 0)
        for own, size in zip(kernel.shape, shape, strict=True)
    )
    return np.maximum(FourierFilter.of(kernel * down[:, None] * along, shape, wraps=True, even=True).gains, 0)
