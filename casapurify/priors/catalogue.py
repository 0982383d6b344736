"""The priors by name. Each is a function from a `Layout` to the terms of its penalty."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from casapurify.optim.operators.gradient import Gradient
from casapurify.optim.operators.operator import Identity, Transform
from casapurify.optim.operators.starlet import Starlet, StarletSynthesis
from casapurify.optim.operators.wavelets import Wavelet
from casapurify.optim.proximal.balls import Origin
from casapurify.optim.proximal.l1 import L1, L21
from casapurify.optim.solvers.problem import Term


@dataclass
class Layout:
    """The planes of the unknown: the image's first, then whichever auxiliary ones are reserved."""

    planes: int
    shape: tuple[int, int]
    auxiliary: int = 0

    @property
    def image(self) -> slice:
        return slice(self.planes)

    def reserve(self, count: int) -> list[int]:
        first = self.planes + self.auxiliary
        self.auxiliary += count
        return list(range(first, first + count))


def bases(orders: tuple[int, ...], layout: Layout) -> list[Term]:
    """‖Ψ†x‖₁, where Ψ joins q orthonormal bases, each over √q. Order 0 is Dirac, n is Daubechies n."""
    operators: list[Transform] = [Wavelet(layout.shape, order) if order else Identity() for order in orders]
    return [Term(L1(len(orders) ** -0.5), layout.image, operator, 1 / len(orders)) for operator in operators]


def total_variation(layout: Layout) -> list[Term]:
    """‖∇x‖₂,₁."""
    return [Term(L21(), layout.image, Gradient(), 1 / 4)]


def l1_and_total_variation(layout: Layout) -> list[Term]:
    """‖x‖₁/10 + ‖∇x‖₂,₁. With I ≥ 0 the first term is the total flux, so it is kept light."""
    return [Term(L1(0.1), layout.image, share=1 / 4), *total_variation(layout)]


def starlet_analysis(layout: Layout) -> list[Term]:
    """‖Ψ†x‖₁ with the IUWT."""
    return [Term(L1(), layout.image, Starlet(layout.shape))]


def starlet_synthesis(layout: Layout) -> list[Term]:
    """‖α‖₁ subject to x = Ψα with the IUWT (Li et al. 2011)."""
    starlet = Starlet(layout.shape)
    coefficients = layout.reserve(layout.planes * starlet.bands)
    return [
        Term(L1(), coefficients, share=1 / 4),
        Term(Origin(), [*range(layout.planes), *coefficients], StarletSynthesis(starlet), 1 / 2),
    ]


PRIORS: dict[str, Callable[[Layout], list[Term]]] = {
    "sara": partial(bases, tuple(range(9))),
    "dirac": partial(bases, (0,)),
    **{f"db{order}": partial(bases, (order,)) for order in range(1, 9)},
    "iuwt": starlet_analysis,
    "iuwt-synthesis": starlet_synthesis,
    "tv": total_variation,
    "l1+tv": l1_and_total_variation,
}
