"""The islands' rounds in turn, on threads and ranks, between two passes over the data."""

from collections.abc import Sequence
from functools import partial
from itertools import chain

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.core.lending import map_with_partner
from casapurify.core.ranks import ALONE, Ranks
from casapurify.imaging.island_run import IslandRun
from casapurify.likelihood.coupling import Coupling
from casapurify.likelihood.likelihood import Likelihood
from casapurify.parallel.threads import map_threads

# What an island costs however small it is, in pixels.
_OVERHEAD = 9000
# A lane's smallest islands, up to this share of its work, do not wait for each other, so that a rank can lend them.
_LENDABLE = 0.45
# Two lanes take about as many passes as one, so one thread has two as well, and gets the image of two threads or ranks.
_FEWEST_LANES = 2


def cost(window: Window) -> int:
    return _OVERHEAD + int(np.prod([own.stop - own.start for own in window]))


def ranks_of_lanes(likelihood: Likelihood) -> list[int]:
    """Each thread has a lane, and ranks need not have as many threads."""
    ranks = likelihood.ranks.team
    return np.repeat(range(ranks.size), ranks.collect(max(likelihood.nthreads, _FEWEST_LANES // ranks.size))).tolist()


def threads_of_each(windows: Sequence[Window], nthreads: int) -> int:
    """An island that outweighs the rest does better with all the threads."""
    costs = list(map(cost, windows))
    return nthreads if 2 * max(costs, default=0) > 1.2 * sum(costs) else 1


def sweep(likelihood: Likelihood, coupling: Coupling, lanes: list[list[IslandRun]], side_by_side: bool) -> None:
    """Block Gauss–Seidel within each of this rank's lanes, until every run has its solution.

    A lane has its largest first. A run that is lent is replaced by what comes back. Lanes see each other's rounds after
    each turn, and many lanes take two turns to a round, or they would overshoot together. If `side_by_side`, each lane
    has a thread.
    """
    ranks, total = likelihood.ranks.team, np.zeros(coupling.shape, np.float32)
    turns = 1 if sum(ranks.collect(len(lanes))) == _FEWEST_LANES else 2

    def advance(turn: int, number: int) -> Array:
        lane = lanes[number]
        going = [n for n in range(turn, len(lane), turns) if lane[n].solution is None]
        # Only the calling thread may use MPI.
        runs, added = _advanced([lane[n] for n in going], coupling, total, ALONE if number else ranks)
        for n, run in zip(going, runs, strict=True):
            lane[n] = run
        return added

    while any(ranks.collect(any(run.solution is None for run in chain(*lanes)))):
        for turn in range(turns):
            work, numbers = partial(advance, turn), range(len(lanes))
            added = np.sum(map_threads(work, numbers) if side_by_side else list(map(work, numbers)), axis=0)
            with likelihood.watch.stage("exchange"):
                total += ranks.total(added)


def _advanced(runs: list[IslandRun], coupling: Coupling, total: Array, ranks: Ranks) -> tuple[list[IslandRun], Array]:
    """The runs after a round each, and what they add to the `total` effect."""
    seen, costs = total.copy(), np.cumsum([cost(run.window) for run in runs[::-1]])
    fixed = len(runs) - np.count_nonzero(costs <= _LENDABLE * costs[-1:])
    for run in runs[:fixed]:
        run.look(coupling, seen)
        seen += run.advance(coupling)
    for run in runs[fixed:]:
        run.look(coupling, seen)

    def advanced(run: IslandRun) -> IslandRun:
        run.advance(coupling)
        return run

    small = map_with_partner(ranks, advanced, runs[fixed:])
    # An effect covers the whole field, so theirs are neither kept nor sent.
    if moves := [move for run in small for move in run.moves]:
        seen += coupling.effect(moves)
    return runs[:fixed] + small, seen - total
