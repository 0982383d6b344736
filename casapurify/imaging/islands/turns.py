"""Solving some islands together, between two passes over the data."""

from collections.abc import Callable, Sequence

import numpy as np

from casapurify.core.arrays import Array
from casapurify.imaging.islands.coupling import Coupling
from casapurify.imaging.islands.island import Island, IslandResult
from casapurify.imaging.islands.term import IslandTerm
from casapurify.imaging.paths.penalised import Penalised
from casapurify.imaging.progress import CONVERGED, Observer
from casapurify.parallel.workers import Workers


class IslandRun:
    """One island's solve. It takes a round whenever it is its turn, and then sees what the others have done."""

    def __init__(
        self, island: Island, coupling: Coupling, set_up: Callable[[Array], tuple[IslandTerm, Penalised]]
    ) -> None:
        self.island = island
        self._coupling = coupling
        # The set-up is a large part of a small island's work, so it is left to the worker that takes the island.
        self._set_up = set_up
        self._solving: tuple[IslandTerm, Penalised] | None = None
        self._effect_on_itself: Array | float = 0.0
        self._is_done = False

    def advance(self, effect: Array) -> Array | IslandResult | None:
        """Given the `effect` of all the islands' moves so far: its next move, then its result, and after that None."""
        if self._is_done:
            return None
        window = self.island.window
        is_first = self._solving is None
        term, cycle = self._solving = self._solving or self._set_up(self._coupling.on_pixels(window, effect))
        if not is_first:
            term.elsewhere = term.from_shares(self._coupling.on_pixels(window, effect) - self._effect_on_itself)
            cycle.update_fit()
            if stop := cycle.review(revised=False):
                self._solving, self._is_done = None, True
                return IslandResult(
                    progress=cycle.progress,
                    fit=cycle.estimate.fit,
                    converged=stop == CONVERGED,
                    duals=cycle.solver.duals(),
                )
        before = cycle.estimate.sky.image
        cycle.iterate(Observer())
        move = term.as_seen(cycle.estimate.sky.image - before)
        self._effect_on_itself += self._coupling.on_pixels(window, self._coupling.effect([(window, move)]))
        return move


def solve_in_turns(runs: Sequence[IslandRun], coupling: Coupling, workers: Workers) -> list[IslandResult]:
    """Block Gauss–Seidel, until every run has its result. The runs must come from the largest down.

    The islands of one turn work side by side, and see the moves of all earlier turns. Large ones would overshoot if
    many moved at once, so the first turn has two islands, and each later one twice as many as the last. That order does
    not depend on the workers, and so neither does the image.
    """
    turns = [runs[2**turn - 2 : 2 ** (turn + 1) - 2] for turn in range(1, (len(runs) + 1).bit_length())]
    effect = np.zeros(coupling.shape, np.float32)
    results: dict[IslandRun, IslandResult] = {}
    while len(results) < len(runs):
        for turn in turns:
            answers = workers.map(lambda run: run.advance(effect), turn, cost=lambda run: run.island.cost)
            moves = []
            for run, answer in zip(turn, answers, strict=True):
                if isinstance(answer, IslandResult):
                    results[run] = answer
                elif answer is not None:
                    moves.append((run.island.window, answer))
            if moves:
                np.add(effect, coupling.effect(moves), out=effect)
    return [results[run] for run in runs]
