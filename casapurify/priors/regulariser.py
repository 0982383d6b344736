"""The prior and the physical constraint of one problem, and the weights of the prior."""

import numpy as np

from casapurify.compiler.kernel import kernel
from casapurify.core.arrays import Array
from casapurify.optim.proximal.cone import Cone, Epigraphs, HalfSpace
from casapurify.optim.proximal.function import Function
from casapurify.optim.proximal.l1 import L21, WeightedNorm
from casapurify.optim.proximal.pixelwise import Pixelwise, Positive, Signed
from casapurify.optim.solvers.problem import Blocks, Problem, Term, for_each
from casapurify.priors.catalogue import PRIORS, Layout


def physical_constraint(stokes: str, constraint: str) -> type[Pixelwise]:
    """The cone also holds a band's further terms below I, which keeps the spectrum positive and empty pixels empty."""
    if stokes[0] != "I" or constraint == "signed":
        return Signed
    return Positive if constraint == "none" and len(stokes) > 1 else Cone


class Regulariser:
    """`physical` is the constraint in closed form; `pixelwise` is the one that the solver sees."""

    def __init__(
        self,
        prior: str,
        constraint: str,
        stokes: str,
        shape: tuple[int, int],
        support: Array | None,
        neighbourhood: int = 1,
        terms: int = 1,
        nthreads: int = 1,
    ) -> None:
        self._neighbourhood, self._nthreads = neighbourhood, nthreads
        self._layout = layout = Layout(len(stokes) * terms, shape)
        self._priors = PRIORS[prior](layout)
        kind = physical_constraint(stokes, constraint)
        self.physical: Pixelwise = kind(support)
        self.pixelwise: Pixelwise = kind(support)
        self._constraints = [Term(self.pixelwise, layout.image)]
        if constraint == "epigraph":
            self.pixelwise, heights = Epigraphs(support), layout.reserve(2)
            self._constraints = [Term(self.pixelwise, [*range(layout.planes), *heights]), Term(HalfSpace(), heights)]

    def project(self, image: Array) -> Array:
        """Exactly feasible. An empty pixel stays empty, or what the split leaves of P there would turn into flux."""
        return self.physical.prox(image * (image[0] > 0) if isinstance(self.physical, Cone) else image, 1.0)

    def problem(self, data: Function | Blocks, threshold: float) -> Problem:
        layout = self._layout
        shape = (layout.planes + layout.auxiliary, *layout.shape)
        return Problem(
            shape, layout.planes, data, self._priors, self._constraints, self.project, threshold, self._nthreads
        )

    def largest(self, x: Array) -> Array:
        """The largest coefficient of each Stokes plane."""
        planes = self._layout.planes
        sizes = [norm.magnitude(term.map(x)).reshape(planes, -1).max(axis=1) for term, norm in self._norms()]
        return np.max(sizes, axis=0)

    def reweight(self, x: Array, delta: Array) -> None:
        """weight = δ / (δ + size), with one δ for each Stokes plane (Carrillo et al. 2012, Algorithm 1).

        A coefficient's size is the rms over its neighbourhood. Its own size alone, as in the papers,
        lets a coefficient that noise has raised lower its own weight and grow.
        """
        norms = dict(self._norms())

        def renew(term: Term) -> None:
            norm = norms[term]
            sizes = np.ascontiguousarray(norm.magnitude(term.map(x)))
            images = sizes.reshape(-1, *sizes.shape[-2:])
            deltas = np.repeat(delta, len(images) // len(delta)).astype(np.float32)
            _weights(images, deltas, self._neighbourhood // 2, weights := np.empty_like(images))
            norm.weights = weights.reshape(sizes.shape)

        for_each(renew, list(norms), x.shape, self._nthreads)

    @property
    def has_gradient(self) -> bool:
        return any(isinstance(norm, L21) for _, norm in self._norms())

    def prefer_ramps(self, slope: float) -> None:
        """Charge gradients above `slope`, in Jy/pixel², by their square.

        Total variation costs the same for a step as for a ramp of its height. Where the data cannot tell
        the two apart either, its minimiser is made of terraces.
        """
        for _, norm in self._norms():
            if isinstance(norm, L21):
                norm.knee = slope

    def _norms(self) -> list[tuple[Term, WeightedNorm]]:
        return [(term, term.function) for term in self._priors if isinstance(term.function, WeightedNorm)]


@kernel
def _weights(sizes: Array, deltas: Array, reach: int, weights: Array) -> None:
    count, ny, nx = sizes.shape
    column, total = np.zeros(nx + 2 * reach, np.float32), np.empty(nx, np.float32)
    share = np.float32(1 / (2 * reach + 1) ** 2)
    for n in range(count):
        inverse = np.float32(1) / deltas[n]
        for y in range(ny):
            inner = column[reach : reach + nx]
            inner[:] = 0
            for near in range(max(y - reach, 0), min(y + reach + 1, ny)):
                for x in range(nx):
                    inner[x] += (sizes[n, near, x] * inverse) ** 2
            total[:] = 0
            for shift in range(2 * reach + 1):
                shifted = column[shift : shift + nx]
                for x in range(nx):
                    total[x] += shifted[x]
            for x in range(nx):
                weights[n, y, x] = np.float32(1) / (np.float32(1) + np.sqrt(total[x] * share))
