"""The islands' rounds in turn, on threads and ranks, between two passes over the data."""

from collections.abc import Sequence

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.core.lending import map_with_partner
from casapurify.core.ranks import ALONE, Ranks
from casapurify.core.threads import map_threads, shared_out
from casapurify.imaging.island_run import IslandRun
from casapurify.likelihood.coupling import Coupling
from casapurify.likelihood.likelihood import Likelihood

# What an island costs however small it is, in pixels.
_OVERHEAD = 9000
# A rank's smallest islands, up to this share of its work, do not wait for each other, so that it can lend them.
_LENDABLE = 0.45


def cost(window: Window) -> int:
    return _OVERHEAD + int(np.prod([own.stop - own.start for own in window]))


def threads_of_each(windows: Sequence[Window], nthreads: int) -> int:
    """An island that outweighs the rest does better with all the threads."""
    costs = list(map(cost, windows))
    return nthreads if 2 * max(costs, default=0) > 1.2 * sum(costs) else 1


def sweep(likelihood: Likelihood, coupling: Coupling, runs: list[IslandRun]) -> None:
    """Block Gauss–Seidel on this rank's islands, until each has its solution. Those that are lent are replaced.

    Every round of an island sees all the earlier rounds of the others, and nothing depends on which rank takes it.
    """
    ranks, total = likelihood.ranks.team, np.zeros(coupling.shape, np.float32)
    threads = likelihood.nthreads // threads_of_each([run.window for run in runs], likelihood.nthreads)
    turns = 1 if ranks.size * likelihood.nthreads <= 2 else 2

    def advance(group: list[int], partners: Ranks) -> Array:
        seen, costs = total.copy(), np.cumsum([cost(runs[number].window) for number in group[::-1]])
        fixed = len(group) - (np.count_nonzero(costs <= _LENDABLE * costs[-1:]) if partners.size > 1 else 0)
        for number in group[:fixed]:
            runs[number].look(coupling, seen)
            seen += runs[number].advance(coupling)
        for number in group[fixed:]:
            runs[number].look(coupling, seen)
        done = map_with_partner(partners, lambda run: (run, run.advance(coupling)), [runs[n] for n in group[fixed:]])
        for number, (run, effect) in zip(group[fixed:], done, strict=True):
            runs[number] = run
            seen += effect
        return seen - total

    while any(ranks.collect(any(run.solution is None for run in runs))):
        going = (number for number, run in enumerate(runs) if run.solution is None)
        groups = shared_out(going, lambda number: cost(runs[number].window), [0] * turns * threads)
        for first in range(0, len(groups), threads):
            # Only the calling thread may use MPI.
            batch = [(own, ALONE if n else ranks) for n, own in enumerate(groups[first : first + threads])]
            added = np.sum(map_threads(lambda own: advance(*own), batch), axis=0)
            with likelihood.watch.stage("exchange"):
                total += ranks.total(added)
