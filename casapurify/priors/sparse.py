"""The sparse priors: weighted norms of the image's coefficients, which are reweighted as the image emerges."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel
from casapurify.optim.operators.gradient import Gradient
from casapurify.optim.operators.operator import Identity
from casapurify.optim.operators.starlet import Starlet, StarletSynthesis
from casapurify.optim.operators.wavelets import Wavelet
from casapurify.optim.proximal.balls import Origin
from casapurify.optim.proximal.l1 import L1, L21, WeightedNorm
from casapurify.optim.solvers.problem import Term, for_each
from casapurify.priors.prior import Layout, Prior


class SparsePrior(Prior):
    """A prior with at least one `WeightedNorm` among its terms. Reweighting turns each norm into a log-sum penalty."""

    def scale(self, x: Array) -> Array:
        """Return the largest coefficient of each of the image's planes."""
        largest = []
        for term, norm in self._norms().items():
            sizes = norm.magnitude(term.map(x))
            largest.append(sizes.reshape(self.layout.planes, -1).max(axis=1))
        return np.max(largest, axis=0)

    def adapt(self, x: Array, level: Array) -> None:
        """Set weight = δ / (δ + size), where δ is the plane's `level` (Carrillo et al. 2012, Algorithm 1).

        A coefficient's size is the rms over its neighbourhood. Its magnitude alone, as in the papers, lets a
        coefficient that noise has raised lower its weight and grow.
        """
        norms = self._norms()

        def reweight(term: Term) -> None:
            norm = norms[term]
            magnitudes = np.ascontiguousarray(norm.magnitude(term.map(x)))
            # A transform may give several bands for each plane.
            bands = magnitudes.reshape(-1, *magnitudes.shape[-2:])
            deltas = np.repeat(level, len(bands) // len(level)).astype(np.float32)
            weights = np.empty_like(bands)
            _fill_weights(bands, deltas, self.layout.neighbourhood // 2, weights)
            norm.weights = weights.reshape(magnitudes.shape)

        for_each(reweight, list(norms), x.shape, self.layout.nthreads)

    def _norms(self) -> dict[Term, WeightedNorm]:
        return {term: term.function for term in self.terms if isinstance(term.function, WeightedNorm)}


class OrthonormalBases(SparsePrior):
    """‖Ψ†x‖₁, where Ψ joins q orthonormal bases, each divided by √q.

    Order 0 is the Dirac basis, and order n is Daubechies n. Orders 0 to 8 together are SARA (Carrillo et al. 2012).
    """

    def __init__(self, layout: Layout, orders: tuple[int, ...]) -> None:
        super().__init__(layout)
        for order in orders:
            basis = Wavelet(layout.shape, order) if order else Identity()
            self.terms.append(Term(L1(scale=len(orders) ** -0.5), layout.image, basis, share=1 / len(orders)))


class TotalVariation(SparsePrior):
    """‖∇x‖₂,₁, the isotropic total variation."""

    has_gradient = True

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._gradient_norm = L21()
        self.terms = [Term(self._gradient_norm, layout.image, Gradient(), share=1 / 4)]

    def prefer_ramps(self, slope: float) -> None:
        """Charge gradients above `slope`, in Jy/pixel², by their square.

        Total variation costs the same for a step as for a ramp of its height. Where the data cannot tell the two
        apart either, its minimiser is made of terraces.
        """
        self._gradient_norm.knee = slope


class L1AndTotalVariation(TotalVariation):
    """‖x‖₁/10 + ‖∇x‖₂,₁. With I ≥ 0 the first term is the total flux, so it is kept light."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.terms.insert(0, Term(L1(scale=0.1), layout.image, share=1 / 4))


class IuwtAnalysis(SparsePrior):
    """‖Ψ†x‖₁, where Ψ† is the isotropic undecimated wavelet transform."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.terms = [Term(L1(), layout.image, Starlet(layout.shape))]


class IuwtSynthesis(SparsePrior):
    """‖α‖₁ subject to x = Ψα, with the same transform (Li et al. 2011). The coefficients α are auxiliary planes."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        starlet = Starlet(layout.shape)
        coefficients = layout.reserve(layout.planes * starlet.bands)
        self.terms = [
            Term(L1(), coefficients, share=1 / 4),
            Term(Origin(), [*range(layout.planes), *coefficients], StarletSynthesis(starlet), share=1 / 2),
        ]


@kernel
def _fill_weights(magnitudes: Array, deltas: Array, radius: int, weights: Array) -> None:
    """Write 1 / (1 + rms/δ) for each band (y, x), with the rms over a square that is zero beyond the edges."""
    bands, ny, nx = magnitudes.shape
    padded_column_sums = np.zeros(nx + 2 * radius, np.float32)
    column_sums = padded_column_sums[radius : radius + nx]
    square_sums = np.empty(nx, np.float32)
    per_pixel = np.float32(1 / (2 * radius + 1) ** 2)
    for band in range(bands):
        per_delta = np.float32(1) / deltas[band]
        for y in range(ny):
            column_sums[:] = 0
            for near_y in range(max(y - radius, 0), min(y + radius + 1, ny)):
                for x in range(nx):
                    column_sums[x] += (magnitudes[band, near_y, x] * per_delta) ** 2
            square_sums[:] = 0
            for shift in range(2 * radius + 1):
                shifted = padded_column_sums[shift : shift + nx]
                for x in range(nx):
                    square_sums[x] += shifted[x]
            for x in range(nx):
                weights[band, y, x] = np.float32(1) / (np.float32(1) + np.sqrt(square_sums[x] * per_pixel))
