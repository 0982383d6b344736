"""One island's rounds within one cycle."""

from collections.abc import Callable
from functools import partial

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.imaging.method import Method, Progress, Solution, Unobserved
from casapurify.imaging.penalised import Penalised
from casapurify.likelihood.coupling import Coupling
from casapurify.likelihood.local import Local
from casapurify.optim.solvers.solver import Duals
from casapurify.priors.regulariser import Regulariser


class IslandRun:
    """All that it holds can be pickled, so that another rank can take its next round."""

    def __init__(
        self, window: Window, stokes: str, local: Local, prior: Regulariser, method: Method, start: Progress,
        earlier: tuple[Duals, Window] | None,
    ) -> None:  # fmt: skip
        self.window, self._stokes, self._seen, self._elsewhere = window, stokes, local.seen, local.elsewhere
        # The set-up is a large part of a small island's work, so it is left to whoever takes the first round.
        self._state: Callable[[], Penalised] | Penalised = partial(_begun, local, prior, method, start, earlier)
        self._own: Array | float = 0.0
        self.moves: list[tuple[Window, Array]] = []
        """That of its last round, as it is `Seen`, or none once it has its solution."""
        self.solution: Solution | None = None
        self.duals: Duals | None = None

    def look(self, coupling: Coupling, total: Array) -> None:
        """At the `total` effect of all the islands' rounds so far."""
        others = coupling.around(self.window, total) - self._own
        self._elsewhere[:] = self._seen.adjoint(coupling.on_pixels(self.window, others))

    def advance(self, coupling: Coupling) -> Array | float:
        """The effect of one more round, or zero if the last one has brought it to its `solution`."""
        if callable(self._state):
            path = self._state = self._state()
        elif solution := (path := self._state).conclude_round(self._stokes, Unobserved()):
            self.solution, self.duals, self.moves = solution, path.solver.duals(), []
            del self._state
            return 0.0
        before = path.progress.pixels
        path.take_round(self._stokes, Unobserved())
        self.moves = [(self.window, self._seen.forward(path.progress.pixels - before))]
        self._own = self._own + coupling.around(self.window, effect := coupling.effect(self.moves))
        return effect


def _begun(
    local: Local, prior: Regulariser, method: Method, start: Progress, earlier: tuple[Duals, Window] | None
) -> Penalised:
    (path := Penalised(local, prior, method, start, local.fit(local.anchor), None)).begin(earlier)
    return path
