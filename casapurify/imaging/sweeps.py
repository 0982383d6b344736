"""The islands' rounds in turn, on threads and ranks, between two passes over the data."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.core.threads import map_threads, shared_out
from casapurify.imaging.method import Solution
from casapurify.likelihood.coupling import Coupling
from casapurify.likelihood.likelihood import Likelihood
from casapurify.likelihood.local import Seen
from casapurify.sources.cutout import Cutout

Rounds = Callable[[Window, Seen, Callable[[], Array], int], Iterator[Array | Solution]]
"""A `Path`'s, given its window, how that is seen, what the other islands have done to its residual, and its threads."""

# What an island costs however small it is, in pixels.
_OVERHEAD = 9000


def cost(window: Window) -> int:
    return _OVERHEAD + int(np.prod([own.stop - own.start for own in window]))


class _Run:
    def __init__(
        self, window: Window, seen: Seen, model: Array, coupling: Coupling, rounds: Rounds, nthreads: int
    ) -> None:
        self.window, self._seen, self._model, self._coupling = window, seen, model, coupling
        self._own = self._others = coupling.around(window, np.zeros(coupling.shape, np.float32)).copy()
        self._rounds = rounds(window, seen, lambda: seen.adjoint(coupling.on_pixels(window, self._others)), nthreads)
        self.solution: Solution | None = None

    def advance(self, total: Array) -> None:
        """By a round, whose effect joins the `total` of all the islands'."""
        self._others = self._coupling.around(self.window, total) - self._own
        if isinstance(result := next(self._rounds), Solution):
            self.solution, self._rounds = result, iter(())
            return
        total += (effect := self._coupling.effect(self.window, self._seen.forward(result - self._model)))
        self._model, self._own = result, self._own + self._coupling.around(self.window, effect)


def sweep(likelihood: Likelihood, coupling: Coupling, cutouts: Sequence[Cutout], rounds: Rounds) -> list[Solution]:
    """Block Gauss–Seidel on this rank's islands. No island is blind to more than half the others' last rounds."""
    ranks, costs = likelihood.ranks.team, [cost(own.window) for own in cutouts]
    # One that outweighs the rest does better with all the threads.
    inner = likelihood.nthreads if 2 * max(costs, default=0) > 1.2 * sum(costs) else 1
    threads, total = likelihood.nthreads // inner, np.zeros(coupling.shape, np.float32)
    runs = [_Run(own.window, Seen.of(likelihood, own.window), own.pixels, coupling, rounds, inner) for own in cutouts]
    turns = 1 if ranks.size * likelihood.nthreads <= 2 else 2

    def advance(group: list[_Run]) -> Array:
        seen = total.copy()
        for run in group:
            run.advance(seen)
        return seen - total

    while any(ranks.collect(any(run.solution is None for run in runs))):
        going = (run for run in runs if run.solution is None)
        groups = shared_out(going, lambda run: cost(run.window), [0] * turns * threads)
        for first in range(0, len(groups), threads):
            added = np.sum(map_threads(advance, groups[first : first + threads]), axis=0)
            with likelihood.watch.stage("exchange"):
                total += ranks.total(added)
    return [run.solution for run in runs if run.solution]
