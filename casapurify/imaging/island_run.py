"""One island's rounds within one cycle."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.imaging.method import Method, Progress, Solution, Unobserved
from casapurify.imaging.penalised import Penalised
from casapurify.likelihood.coupling import Coupling
from casapurify.likelihood.local import Local
from casapurify.priors.regulariser import Regulariser
from casapurify.solvers.solver import Duals


class IslandRun:
    """All that it holds can be pickled, so that another rank can take its next round."""

    def __init__(
        self, window: Window, stokes: str, local: Local, prior: Regulariser, method: Method, start: Progress,
        earlier: tuple[Duals, Window] | None,
    ) -> None:  # fmt: skip
        self.window, self._stokes, self._earlier = window, stokes, earlier
        # The set-up is a large part of a small island's work, so it is left to whoever takes the first round.
        self._parts: tuple[Local, Regulariser, Method, Progress] | None = local, prior, method, start
        self._path: Penalised | None = None
        self._seen, self._elsewhere = local.seen, local.elsewhere
        self._own: Array | np.float32 = np.float32(0)
        self.solution: Solution | None = None
        self.duals: Duals | None = None

    def look(self, coupling: Coupling, total: Array) -> None:
        """At the `total` effect of all the islands' rounds so far."""
        others = coupling.around(self.window, total) - self._own
        self._elsewhere[:] = self._seen.adjoint(coupling.on_pixels(self.window, others))

    def advance(self, coupling: Coupling) -> Array | np.float32:
        """The effect of one more round, or zero if it has come to its `solution`."""
        path = self._path or self._begin()
        if path.solver.iterations and (solution := path.conclude_round(self._stokes, Unobserved())):
            self.solution, self.duals, self._path = solution, path.solver.duals(), None
            return np.float32(0)
        before = path.progress.pixels
        path.take_round(self._stokes, Unobserved())
        effect = coupling.effect(self.window, self._seen.forward(path.progress.pixels - before))
        self._own = self._own + coupling.around(self.window, effect)
        return effect

    def _begin(self) -> Penalised:
        assert self._parts
        local, prior, method, start = self._parts
        self._path = path = Penalised(local, prior, method, start, local.fit(local.anchor), None)
        path.begin(self._earlier)
        self._parts = self._earlier = None
        return path
