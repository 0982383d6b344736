"""A convex problem in the form that every solver takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel
from casapurify.optim.operators.normal import Normal
from casapurify.optim.operators.operator import Identity, Transform
from casapurify.optim.proximal.balls import Balls
from casapurify.optim.proximal.function import Function
from casapurify.parallel.threads import map_threads, shared_out

# Below this many values in the unknown, handing work to other threads costs more than it saves.
_THREADED_SIZE = 50_000


@dataclass(eq=False)
class Term:
    """g(L · x[planes]). `share` is the term's part of the splitting's penalty or dual step."""

    function: Function
    planes: slice | list[int]
    operator: Transform = field(default_factory=Identity)
    share: float = 1.0

    def map(self, x: Array) -> Array:
        """Return L · x[planes]."""
        return self.operator.forward(x[self.planes])


class SampledOperator(Protocol):
    """A measurement Φ from images (plane, y, x) to a flat vector of samples."""

    def forward(self, image: Array) -> Array:
        """Return Φx."""

    def adjoint(self, values: Array) -> Array:
        """Return Φ†y."""

    def restricted(self, keep: Array) -> "SampledOperator":
        """Return the operator whose samples are zero where the boolean vector `keep` is False."""


@dataclass(eq=False)
class Blocks:
    """The data as a constraint on visibilities: Φx lies in `balls`.

    `normal` is Φ†Φ or a model of it. `weight` is a guess at the constraint's Lagrange multiplier, as
    in ½·weight·‖Φx − y‖²; it affects speed alone. `seed` starts the draws of a solver that picks blocks at random.
    """

    operator: SampledOperator
    balls: Balls
    normal: Normal
    weight: float
    seed: int = 0


@dataclass(eq=False)
class Problem:
    """minimise data(x[:planes]) + Σ priors + Σ constraints over x of shape `shape`.

    The planes of x after the first `planes` are auxiliary. Constraints act on x directly, and the
    first of them starts with the image's planes. `project` puts an image exactly on the set that they
    describe together. `threshold` is the soft threshold of the splitting, in the image's units: it
    sets the speed, and chooses among the minimisers if there are several.
    """

    shape: tuple[int, int, int]
    planes: int
    data: Function | Blocks
    priors: Sequence[Term]
    constraints: Sequence[Term]
    project: Callable[[Array], Array]
    threshold: float
    nthreads: int = 1

    def stiffness(self, terms: Sequence[Term]) -> Array:
        """Return Σ share·‖L‖² on each plane, as (plane, 1, 1). It is a bound on Σ share·L†L."""
        total = np.zeros((self.shape[0], 1, 1), np.float32)
        for term in terms:
            total[term.planes] += term.share * term.operator.squared_norm
        return total

    def back_project(self, terms: Sequence[Term], update: Callable[[Term], Array]) -> Array:
        """Return Σ share · L†update(term), with the terms spread over the threads."""

        def run(batch: list[Term]) -> Array:
            total = np.zeros(self.shape, np.float32)
            for term in batch:
                images = term.operator.adjoint(update(term))
                planes = np.arange(len(total))[term.planes]
                for plane, image in zip(planes, images, strict=True):
                    _add_scaled(total[plane].ravel(), image.ravel(), np.float32(term.share))
            return total

        total, *others = map_threads(run, _batches(terms, self.shape, self.nthreads))
        for other in others:
            total += other
        return total


def _batches(terms: Sequence[Term], shape: tuple[int, ...], nthreads: int) -> list[list[Term]]:
    """Return the terms of each thread, for an unknown of this shape."""
    threads = min(nthreads, len(terms)) if np.prod(shape) > _THREADED_SIZE else 1
    return shared_out(terms, lambda term: term.operator.cost, [0] * max(threads, 1))


def for_each(work: Callable[[Term], None], terms: Sequence[Term], shape: tuple[int, ...], nthreads: int) -> None:
    """Call `work` on every term, with the terms spread over the threads. `shape` is that of the unknown."""

    def run(batch: list[Term]) -> None:
        for term in batch:
            work(term)

    map_threads(run, _batches(terms, shape, nthreads))


@kernel
def _add_scaled(total: Array, part: Array, share: float) -> None:
    for i in range(total.size):
        total[i] += share * part[i]
