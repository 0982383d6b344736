"""Φ†WΦ as UΛUᵀ, for a field that is few beams across."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.optim.operators.operator import Operator
from casapurify.optim.operators.toeplitz import Kernels

CUTOFF = 1e-10
"""Eigenvalues below this share of the largest are dropped."""

KERNEL_ACCURACY = 1e-12
"""The accuracy of the PSFs that such an operator is made from, whose errors must stay well below the cutoff."""

# A prolate sequence is kept if its energy within the band is at least this share of the best one's.
_LEAST_CONCENTRATION = 1e-13
# The Cholesky factor stops this far below the cutoff, so that it loses no eigenvalue above it.
_PIVOT_SHARE = 0.02


class ProlateBasis(Operator):
    """Coordinates in a separable orthonormal basis of the images that the baselines can see.

    Along each axis the basis holds the discrete prolate sequences of the band |u| ≤ longest (Slepian
    1978). (plane, y, x) → (plane, along_y · along_x); LL† = Id. `longest` is (v, u) in wavelengths. The images are zero
    beyond any central `part` of the grid.
    """

    def __init__(self, grid: Grid, longest: tuple[float, float], part: Grid | None = None) -> None:
        part = part or grid
        rows, columns = part.window_in(grid)
        self.along_y = np.eye(grid.ny)[:, rows] @ _prolates(part.ny, longest[0] * grid.dy)
        self.along_x = np.eye(grid.nx)[:, columns] @ _prolates(part.nx, longest[1] * grid.dx)
        self.size = self.along_y.shape[1] * self.along_x.shape[1]

    def forward(self, image: Array) -> Array:
        return (self.along_y.T @ image @ self.along_x).reshape(*image.shape[:-2], self.size)

    def adjoint(self, values: Array) -> Array:
        return self.along_y @ values.reshape(*values.shape[:-1], self.along_y.shape[1], -1) @ self.along_x.T

    def gram_of_kernels(self, kernels: Kernels, planes: int) -> Array:
        """Return the matrix L N L† of a convolution N, from the correlations of the basis vectors."""
        gram = np.zeros((planes, self.size, planes, self.size))
        kernel_ny, kernel_nx = next(iter(kernels.values())).shape
        y_correlations = _correlations(self.along_y, kernel_ny)
        x_correlations = _correlations(self.along_x, kernel_nx)
        for (s, t), kernel in kernels.items():
            by_axis = np.tensordot(y_correlations @ kernel, x_correlations, axes=(2, 2))
            block = by_axis.transpose(0, 2, 1, 3).reshape(self.size, self.size)
            gram[s, :, t] = block
            gram[t, :, s] = block.T
        return gram.reshape(planes * self.size, -1)

    def gram_of(self, apply: Callable[[Array], Array], planes: int) -> Array:
        """Return the matrix L N L† of any N, by applying it to each basis image."""
        units = np.eye(planes * self.size).reshape(-1, planes, self.size)
        return np.array([self.forward(apply(self.adjoint(unit))).ravel() for unit in units])


def _prolates(size: int, bandwidth: float) -> Array:
    """Return the prolate sequences, (pixel, sequence), of the frequencies up to `bandwidth` cycles per pixel."""
    offsets = np.subtract.outer(np.arange(size), np.arange(size))
    concentration, vectors = np.linalg.eigh(np.sinc(min(2 * bandwidth, 1.0) * offsets))
    return np.ascontiguousarray(vectors[:, concentration > _LEAST_CONCENTRATION * concentration[-1]])


def _correlations(basis: Array, padded: int) -> Array:
    """Return out[a, b, padded // 2 + d] = Σ_p basis[p, a] · basis[p − d, b]."""
    spectra = np.fft.rfft(basis.T, padded)
    return np.fft.fftshift(np.fft.irfft(spectra[:, None] * spectra.conj(), padded), axes=-1)


@dataclass(frozen=True, eq=False)
class LowRank(Operator):
    """N = UΛUᵀ with U = L†V.

    L is `band`, which gives an image's coordinates in an orthonormal basis such as a `ProlateBasis`. The columns of
    `vectors` are V, and `eigenvalues` is the diagonal of Λ.
    """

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
        all_vectors = []
        all_eigenvalues = []
        for group in _coupled_groups(pairs):
            index = np.concatenate([np.arange(size) + s * size for s in group])
            eigenvalues, vectors = _leading_eigenpairs(gram[np.ix_(index, index)])
            embedded = np.zeros((len(gram), len(eigenvalues)))
            embedded[index] = vectors
            all_vectors.append(embedded)
            all_eigenvalues.append(eigenvalues)
        return cls(band, np.hstack(all_vectors), np.concatenate(all_eigenvalues), planes)

    def after(self, inner: Operator) -> "LowRank":
        """Return A†NA, the normal operator of ΦA, where A is `inner`."""
        # N = RRᵀ, and each column of R = UΛ^½ is an image.
        coordinates = (self.vectors * np.sqrt(self.eigenvalues)).T.reshape(self.rank, self.planes, -1)
        roots = self.band.adjoint(coordinates)
        factor = np.array([inner.adjoint(root).ravel() for root in roots])
        _, singular, vectors = np.linalg.svd(factor, full_matrices=False)
        kept = singular**2 > CUTOFF * singular[0] ** 2
        return LowRank(_Flatten(roots.shape[-2:]), vectors[kept].T, singular[kept] ** 2, self.planes)

    def without(self, modes: Array) -> "LowRank":
        """Return N − Σ_k m_k m_kᵀ for `modes` (k, plane, y, x) in the range of N."""
        coordinates = np.array([self.analyse(mode) for mode in modes])
        eigenvalues, vectors = np.linalg.eigh(np.diag(self.eigenvalues) - coordinates.T @ coordinates)
        kept = eigenvalues > CUTOFF * self.eigenvalues.max()
        return LowRank(self.band, self.vectors @ vectors[:, kept], eigenvalues[kept], self.planes)

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)

    def analyse(self, image: Array) -> Array:
        """Return Uᵀx."""
        return self.band.forward(image).ravel() @ self.vectors

    def synthesise(self, coordinates: Array) -> Array:
        """Return the image Uc."""
        return self.band.adjoint((self.vectors @ coordinates).reshape(self.planes, -1))

    def forward(self, image: Array) -> Array:
        return self.synthesise(self.eigenvalues * self.analyse(image)).astype(image.dtype)

    def adjoint(self, values: Array) -> Array:
        return self.forward(values)


@dataclass(frozen=True, eq=False)
class _Flatten(Operator):
    """Coordinates in the basis of the pixels themselves."""

    shape: tuple[int, ...]

    def forward(self, image: Array) -> Array:
        return image.reshape(len(image), -1)

    def adjoint(self, values: Array) -> Array:
        return values.reshape(len(values), *self.shape)


def _leading_eigenpairs(gram: Array) -> tuple[Array, Array]:
    """Return the eigenvalues above the cutoff, and their vectors as columns.

    A pivoted Cholesky factor finds the rank first, so the cost follows the rank and not the size.
    """
    # SciPy is slow to import, and most runs never come here.
    from scipy.linalg.lapack import dpstrf

    triangle, pivots, rank, _ = dpstrf(gram, tol=_PIVOT_SHARE * CUTOFF * gram.diagonal().max())
    factor = np.empty((len(gram), rank))
    factor[pivots - 1] = np.triu(triangle[:rank]).T
    vectors, singular, _ = np.linalg.svd(factor, full_matrices=False)
    kept = singular**2 > CUTOFF * singular[0] ** 2
    return singular[kept] ** 2, vectors[:, kept]


def _coupled_groups(pairs: list[tuple[int, int]]) -> list[list[int]]:
    """Return the sets of planes that the pairs join, directly or through others."""
    groups: list[set[int]] = []
    for pair in pairs:
        touched = [group for group in groups if not group.isdisjoint(pair)]
        groups = [group for group in groups if group.isdisjoint(pair)]
        groups.append(set(pair).union(*touched))
    return sorted(sorted(group) for group in groups)
