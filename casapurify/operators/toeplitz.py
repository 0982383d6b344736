"""Φ†WΦ as a convolution with the point-spread function."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.scratch import scratch
from casapurify.operators.normal import Normal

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
    """(Nx)_s = Σ_t kernel_st ∗ x_t, exact when there are no w-terms: one padded FFT pair a plane.

    The preconditioner is the circulant of the Fejér-windowed kernel, which is the circulant nearest
    to N (T. Chan 1988).
    """

    def __init__(self, grid: Grid, kernels: Kernels, nthreads: int = 1) -> None:
        self._shape, self._padded = grid.shape, kernel_grid(grid).shape
        # Waking threads costs more than they save on a small transform.
        self._nthreads = nthreads if grid.size > 200**2 else 1
        self._spectra: dict[tuple[int, int], Array] = {}
        self._circulants: dict[int, Array] = {}
        made: dict[int, tuple[Array, Array]] = {}
        for (s, t), kernel in kernels.items():
            if s != t:
                spectrum = self._spectrum(kernel)
                self._spectra[s, t], self._spectra[t, s] = spectrum, spectrum.conj()
                continue
            if id(kernel) not in made:
                made[id(kernel)] = self._spectrum(kernel).real.copy(), self._circulant(kernel)
            self._spectra[s, s], self._circulants[s] = made[id(kernel)]
        self._groups = coupled_groups(list(self._spectra))
        self._shift = np.nan
        self._inverses: list[Array] = []

    def forward(self, image: Array) -> Array:
        return self._convolved(image, self._groups)

    def first_plane(self, plane: Array) -> Array:
        """What the first plane alone does to itself."""
        return self._convolved(plane[None], [[0]])[0]

    def _convolved(self, image: Array, groups: list[list[int]]) -> Array:
        (ny, nx), px = self._shape, self._padded[1]
        result = np.empty_like(image)
        for group in groups:
            # Rows of padding are zero going in and unwanted coming out, so only columns span them.
            rows = scratch("rows", (len(group), ny, px), np.float32)
            spectra = scratch("columns", (len(group), self._padded[0], px // 2 + 1), np.complex64)
            rows[..., nx:] = 0
            for row, plane in zip(rows, group, strict=True):
                row[:, :nx] = image[plane]
            spectra[:, ny:] = 0
            fft.r2c(rows, axes=(2,), out=spectra[:, :ny], nthreads=self._nthreads)
            fft.c2c(spectra, axes=(1,), out=spectra, nthreads=self._nthreads)
            if len(group) == 1:
                spectra *= self._spectra[group[0], group[0]]
            else:
                spectra = np.array([self._mix(s, group, spectra) for s in group])
            fft.c2c(spectra, axes=(1,), forward=False, out=spectra, nthreads=self._nthreads)
            fft.c2r(
                spectra[:, :ny], axes=(2,), lastsize=px, forward=False, out=rows,
                nthreads=self._nthreads, allow_overwriting_input=True,
            )  # fmt: skip
            result[group] = rows[..., :nx]
        return result

    def precondition(self, image: Array, shift: float) -> Array:
        if shift != self._shift:
            size = image[0].size
            self._shift = shift
            self._inverses = [1 / (size * (self._circulants[s] + np.float32(shift))) for s in range(len(image))]
        spectra = fft.r2c(image, axes=(1, 2), nthreads=self._nthreads)
        for spectrum, inverse in zip(spectra, self._inverses, strict=True):
            spectrum *= inverse
        return fft.c2r(
            spectra, axes=(1, 2), lastsize=self._shape[1], forward=False, nthreads=self._nthreads,
            allow_overwriting_input=True,
        )  # fmt: skip

    def spectrum(self, plane: int) -> Array:
        """The eigenvalues of a plane's circulant, laid out as a real FFT of the image."""
        return self._circulants[plane]

    def _mix(self, s: int, group: list[int], spectra: Array) -> Array:
        return reduce(add, (self._spectra[s, t] * spectra[i] for i, t in enumerate(group) if (s, t) in self._spectra))

    def _spectrum(self, kernel: Array) -> Array:
        return fft.r2c(np.fft.ifftshift(kernel).astype(np.float32), inorm=2, nthreads=self._nthreads)

    def _circulant(self, kernel: Array) -> Array:
        folded: Array = np.fft.ifftshift(kernel).astype(np.float32)
        for size in self._shape:
            share = (np.arange(size, dtype=np.float32) / size)[:, None]
            folded = ((1 - share) * folded[:size] + share * folded[-size:]).T
        return np.maximum(fft.r2c(np.ascontiguousarray(folded), nthreads=self._nthreads).real, 0)


def coupled_groups(pairs: list[tuple[int, int]]) -> list[list[int]]:
    """The sets of planes that the pairs join."""
    groups: list[set[int]] = []
    for pair in pairs:
        joined = set(pair).union(*(group for group in groups if group & set(pair)))
        groups = [group for group in groups if not group & joined] + [joined]
    return sorted(sorted(group) for group in groups)
