"""Φ†WΦ as UΛUᵀ, for a field that is few beams across."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.optim.operators.operator import Operator
from casapurify.optim.operators.toeplitz import Kernels

# Eigenvalues below this share of the largest are dropped. The kernels must be well more accurate.
CUTOFF = 1e-10
KERNEL_ACCURACY = 1e-12


class Band(Operator):
    """Coordinates in a separable orthonormal basis of the images that the baselines can see.

    Along each axis the basis holds the discrete prolate sequences of the band |u| ≤ longest (Slepian
    1978). (plane, y, x) → (plane, along_y · along_x); LL† = Id. `longest` is (v, u) in wavelengths.
    """

    def __init__(self, grid: Grid, longest: tuple[float, float]) -> None:
        self.along_y = _prolates(grid.ny, longest[0] * grid.dy)
        self.along_x = _prolates(grid.nx, longest[1] * grid.dx)
        self.size = self.along_y.shape[1] * self.along_x.shape[1]

    def forward(self, image: Array) -> Array:
        return (self.along_y.T @ image @ self.along_x).reshape(*image.shape[:-2], self.size)

    def adjoint(self, values: Array) -> Array:
        return self.along_y @ values.reshape(*values.shape[:-1], self.along_y.shape[1], -1) @ self.along_x.T

    def gram_of_kernels(self, kernels: Kernels, planes: int) -> Array:
        """L N L† for a convolution N, (planes · size)², from the correlations of the basis vectors."""
        gram = np.zeros((planes, self.size, planes, self.size))
        padded = next(iter(kernels.values())).shape
        y, x = _correlations(self.along_y, padded[0]), _correlations(self.along_x, padded[1])
        for (s, t), kernel in kernels.items():
            block = np.tensordot(y @ kernel, x, (2, 2)).transpose(0, 2, 1, 3).reshape(self.size, self.size)
            gram[s, :, t], gram[t, :, s] = block, block.T
        return gram.reshape(planes * self.size, -1)

    def gram_of(self, apply: Callable[[Array], Array], planes: int) -> Array:
        """L N L† for any N, by applying it to each basis image."""
        units = np.eye(planes * self.size).reshape(-1, planes, self.size)
        return np.array([self.forward(apply(self.adjoint(unit))).ravel() for unit in units])


def _prolates(size: int, band: float) -> Array:
    offsets = np.subtract.outer(np.arange(size), np.arange(size))
    concentration, vectors = np.linalg.eigh(np.sinc(min(2 * band, 1.0) * offsets))
    return np.ascontiguousarray(vectors[:, concentration > 1e-13 * concentration[-1]])


def _correlations(basis: Array, padded: int) -> Array:
    """out[a, b, padded // 2 + d] = Σ_p basis[p, a] · basis[p − d, b]."""
    spectra = np.fft.rfft(basis.T, padded)
    return np.fft.fftshift(np.fft.irfft(spectra[:, None] * spectra.conj(), padded), axes=-1)


@dataclass(frozen=True, eq=False)
class LowRank(Operator):
    """N = UΛUᵀ with U = L†V: `band` is L, the columns of `vectors` are V, and Λ is `eigenvalues`."""

    band: Operator
    vectors: Array
    eigenvalues: Array
    planes: int

    @classmethod
    def from_gram(cls, band: Operator, gram: Array, planes: int) -> "LowRank":
        """Diagonalise L N L†, one set of coupled planes at a time."""
        size = len(gram) // planes
        strength = np.abs(gram.reshape(planes, size, planes, size)).max(axis=(1, 3))
        pairs = [(int(s), int(t)) for s, t in np.argwhere(strength > CUTOFF * strength.max())]
        columns, values = [], []
        for group in _coupled_groups(pairs):
            index = np.concatenate([np.arange(size) + s * size for s in group])
            eigenvalues, vectors = _leading_eigenpairs(gram[np.ix_(index, index)])
            embedded = np.zeros((len(gram), len(eigenvalues)))
            embedded[index] = vectors
            columns.append(embedded)
            values.append(eigenvalues)
        return cls(band, np.hstack(columns), np.concatenate(values), planes)

    def after(self, inner: Operator) -> "LowRank":
        """A†NA: the normal operator of ΦA."""
        roots = self.band.adjoint((self.vectors * np.sqrt(self.eigenvalues)).T.reshape(self.rank, self.planes, -1))
        factor = np.array([inner.adjoint(root).ravel() for root in roots])
        _, singular, vectors = np.linalg.svd(factor, full_matrices=False)
        kept = singular**2 > CUTOFF * singular[0] ** 2
        return LowRank(_Flatten(roots.shape[-2:]), vectors[kept].T, singular[kept] ** 2, self.planes)

    def without(self, modes: Array) -> "LowRank":
        """N − Σ_k m_k m_kᵀ for `modes` (k, plane, y, x) in the range of N."""
        coordinates = np.array([self.analyse(mode) for mode in modes])
        eigenvalues, vectors = np.linalg.eigh(np.diag(self.eigenvalues) - coordinates.T @ coordinates)
        kept = eigenvalues > CUTOFF * self.eigenvalues.max()
        return LowRank(self.band, self.vectors @ vectors[:, kept], eigenvalues[kept], self.planes)

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)

    def analyse(self, image: Array) -> Array:
        """Uᵀx."""
        return self.band.forward(image).ravel() @ self.vectors

    def synthesise(self, coordinates: Array) -> Array:
        """Uc."""
        return self.band.adjoint((self.vectors @ coordinates).reshape(self.planes, -1))

    def forward(self, image: Array) -> Array:
        return self.synthesise(self.eigenvalues * self.analyse(image)).astype(image.dtype)

    def adjoint(self, values: Array) -> Array:
        return self.forward(values)


@dataclass(frozen=True, eq=False)
class _Flatten(Operator):
    shape: tuple[int, ...]

    def forward(self, image: Array) -> Array:
        return image.reshape(len(image), -1)

    def adjoint(self, values: Array) -> Array:
        return values.reshape(len(values), *self.shape)


def _leading_eigenpairs(gram: Array) -> tuple[Array, Array]:
    """A pivoted Cholesky factor finds the rank first, so the cost follows the rank and not the size."""
    from scipy.linalg.lapack import dpstrf

    triangle, pivots, rank, _ = dpstrf(gram, tol=0.02 * CUTOFF * gram.diagonal().max())
    factor = np.empty((len(gram), rank))
    factor[pivots - 1] = np.triu(triangle[:rank]).T
    vectors, singular, _ = np.linalg.svd(factor, full_matrices=False)
    kept = singular**2 > CUTOFF * singular[0] ** 2
    return singular[kept] ** 2, vectors[:, kept]


def _coupled_groups(pairs: list[tuple[int, int]]) -> list[list[int]]:
    """The sets of planes that the pairs join."""
    groups: list[set[int]] = []
    for pair in pairs:
        joined = set(pair).union(*(group for group in groups if group & set(pair)))
        groups = [group for group in groups if not group & joined] + [joined]
    return sorted(sorted(group) for group in groups)
