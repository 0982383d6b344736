"""What a solver may ask of a convex function."""

from abc import ABC, abstractmethod

from casapurify.core.arrays import Array


class Function(ABC):
    """A proper closed convex function g, known through its proximal map.

    Only `prox` is needed. The other methods are the per-term updates of the solvers, which a
    function may override with a fused kernel.
    """

    @abstractmethod
    def prox(self, point: Array, step: float) -> Array:
        """Return argmin_r step·g(r) + ½‖r − point‖², as a new array."""

    def reflect(self, state: Array, mapped: Array, relaxation: float, step: float) -> Array:
        """Make one update of SDMM, in place. `state` is r + z, the split copy of Lx plus its dual, so r = prox(state).

        With `mapped` as Lx, state += relaxation·(Lx − r). Returns r − z − Lx at the new state, which pulls on x.
        """
        state += relaxation * (mapped - self.prox(state, step))
        return 2 * self.prox(state, step) - state - mapped

    def ascend(self, dual: Array, mapped: Array, step: float) -> None:
        """Make one dual update in place: dual ← (Id − prox)(dual + mapped), by Moreau's identity."""
        dual += mapped
        dual -= self.prox(dual, step)
