"""A field's islands: which lane and rank has each, and how far each has come."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.core.scratch import release_scratch
from casapurify.core.tile import Tile, within
from casapurify.imaging.island import Island, Kept
from casapurify.imaging.island_run import IslandRun
from casapurify.imaging.method import Method, Progress, Solution
from casapurify.imaging.schedule import ISLANDS
from casapurify.imaging.sweeps import cost, ranks_of_lanes, sweep, threads_of_each
from casapurify.likelihood.coupling import Coupling
from casapurify.likelihood.likelihood import Fit, Likelihood
from casapurify.likelihood.local import Local
from casapurify.likelihood.local_psfs import LocalPsfs
from casapurify.likelihood.view_sum import shares_of
from casapurify.optim.solvers.registry import SOLVERS
from casapurify.parallel.threads import evened_out, shared_out
from casapurify.points.cutout import Cutout
from casapurify.priors.regulariser import Regulariser
from casapurify.sky.model import Sky

Regularise = Callable[[Likelihood, Array | None], Regulariser]
"""The prior and the constraint for a data term's pixels, given where they may be non-zero."""
_Restless = list[tuple[Island, Cutout]]


@dataclass(frozen=True, eq=False)
class Foreseen:
    """A fit that lacks the sidelobes of the islands' last moves. Unless those were `slight`, a pass is still due."""

    fit: Fit
    slight: bool


class IslandSet:
    def __init__(
        self, likelihood: Likelihood, stokes: str, method: Method, support: Array | None, regularise: Regularise
    ) -> None:
        self._ranks, self._stokes, self._method, self._support = likelihood.ranks.team, stokes, method, support
        self._regularise, self._coupling, self._islands = regularise, Coupling(likelihood), list[Island]()
        self._psfs = [LocalPsfs(share) for _, _, share in shares_of(likelihood)]
        self._rank_of = ranks_of_lanes(likelihood)

    def lay_out(self, windows: list[Window], field: Progress, noise: float) -> None:
        """A grown island is in its parent's lane. New ones go, from the largest down, to the lane with the least."""
        old, islands = self._islands, [own for own in self._islands if own.window in windows]
        fresh = [own for own in windows if all(own != island.window for island in old)]
        new = []
        for window in fresh:
            inner = [own for own in old if _holds(window, own.window) and own.sigma < ISLANDS.deeper * noise]
            if parent := max(inner, key=lambda own: cost(own.window), default=None):
                islands.append(replace(parent, window=window))
            else:
                new.append(window)
        loads = [sum(cost(own.window) for own in islands if own.lane == lane) for lane in range(len(self._rank_of))]
        for lane, batch in enumerate(shared_out(new, cost, loads)):
            islands += [Island(window, lane, field.unweighted() if old else field, noise) for window in batch]
        # From the largest down, so that one PSF serves many.
        ordered = sorted(islands, key=lambda own: cost(own.window), reverse=True)
        for psfs in self._psfs if fresh else ():
            psfs.prepare([(own.window, self._rank_of[own.lane]) for own in ordered])
        for island in islands:
            if island.window in fresh:
                island.kept.psfs = [own.at(island.window, self._rank_of[island.lane]) for own in self._psfs]
        self._islands = islands
        # The PSFs' gridder has arrays for all the samples on every rank, and the islands can use that memory.
        release_scratch()

    def is_at_rest(self, windows: list[Window], tile: Tile, pixels: Array, fit: Fit, noise: float) -> bool:
        """Whether these are its windows, and each island has converged on what is still its problem."""
        same = all(own in [island.window for island in self._islands] for own in windows)
        return same and not any(self._ranks.collect(bool(self._restless(tile, pixels, fit, noise))))

    def solve(
        self, likelihood: Likelihood, pixels: Array, fit: Fit, noise: float, allowed: float
    ) -> tuple[Array, int, Foreseen | None]:
        """The field's pixels after a cycle of each restless island, and the most iterations that one took.

        The last is their fit, if they have changed so little that it can be told without a pass over the data.
        """
        with likelihood.watch.stage("exchange"):
            restless, count = self._evened_out(self._restless(likelihood.tile, pixels, fit, noise))
        few = count <= ISLANDS.few * len(self._islands)
        steps = int(min((ISLANDS.steps_of_few if few else ISLANDS.steps) * SOLVERS[self._method.solver].pace, allowed))
        found = self._swept(likelihood, restless, fit.chi2, noise, steps)
        solved = [island.kept.take(cutout, own, noise) for (island, cutout), own in zip(restless, found, strict=True)]
        own = {self._islands.index(island): new.progress for (island, _), new in zip(restless, solved, strict=True)}
        with likelihood.watch.stage("exchange"):
            news = self._ranks.merged(own)
        pixels, taken = pixels.copy(), 0
        for number, progress in news.items():
            island, taken = self._islands[number], max(taken, progress.iterations)
            # The tiles hold its pixels, so no rank keeps a copy.
            island.progress, island.sigma = progress.with_pixels(np.zeros(0)), noise
            likelihood.tile.paste(pixels, [(island.window, progress.pixels)])
        return pixels, taken, self._foreseen(likelihood.tile, fit, restless, solved, noise)

    def _swept(
        self, likelihood: Likelihood, restless: _Restless, chi2: float, noise: float, steps: int
    ) -> list[Solution]:
        threads = threads_of_each([island.window for island, _ in restless], likelihood.nthreads)
        lanes = {lane: list[IslandRun]() for lane, rank in enumerate(self._rank_of) if rank == self._ranks.rank}
        for island, cutout in restless:
            window, kept = island.window, island.kept
            local = Local.of(likelihood, window, kept.psfs, cutout.pixels, Fit(cutout.residual, chi2))
            local = replace(local, least_noise=noise / ISLANDS.depth, nthreads=threads)
            start = replace(island.progress, sky=Sky.of_pixels(local.anchor), iterations=0)
            start.history = start.history[-1:] if kept.solution else []
            prior = self._regularise(local, None if self._support is None else self._support[window])
            earlier, kept.duals = kept.duals and (kept.duals[0], within(window, kept.duals[1])), None
            method = replace(self._method, niter=steps)
            lanes[island.lane].append(IslandRun(window, self._stokes, local, prior, method, start, earlier))
        sweep(likelihood, self._coupling, list(lanes.values()), side_by_side=threads < likelihood.nthreads)
        for (island, _), run in zip(restless, runs := list(chain(*lanes.values())), strict=True):
            island.kept.duals = (run.duals, run.window) if run.duals else None
        return [run.solution for run in runs if run.solution]

    def _foreseen(
        self, tile: Tile, fit: Fit, restless: _Restless, solved: list[Solution], noise: float
    ) -> Foreseen | None:
        changes = [
            (cutout.window, solution.fit.residual - cutout.residual, solution.fit.chi2 - fit.chi2)
            for (_, cutout), solution in zip(restless, solved, strict=True)
        ]
        largest = max(self._ranks.collect(max((float(np.abs(own).max()) for _, own, _ in changes), default=0.0)))
        if largest > ISLANDS.modest * noise:
            return None
        residual, chi2 = fit.residual.copy(), fit.chi2
        for window, change, gain in chain(*self._ranks.pooled(changes)):
            tile.paste(residual, [(window, change)], add=True)
            chi2 += gain
        return Foreseen(replace(fit, residual=residual, chi2=chi2, rough=True), largest <= ISLANDS.slight * noise)

    def _restless(self, tile: Tile, pixels: Array, fit: Fit, noise: float) -> _Restless:
        """Those of this rank."""
        own = [island for island in self._islands if self._rank_of[island.lane] == self._ranks.rank]
        windows = [island.window for island in own]
        cutouts = map(Cutout, windows, tile.fetch(pixels, windows), tile.fetch(fit.residual, windows))
        return [(island, now) for island, now in zip(own, cutouts, strict=True) if not island.kept.rests(now, noise)]

    def _evened_out(self, restless: _Restless) -> tuple[_Restless, int]:
        """This rank's, once some have gone from the busier lanes to the idler, and how many all the ranks have.

        They are by lane, and from the largest down.
        """
        ranks, islands, cutouts = self._ranks, self._islands, {self._islands.index(own): now for own, now in restless}
        numbers = sorted(chain(*ranks.collect(list(cutouts))))
        lanes = [[n for n in numbers if islands[n].lane == lane] for lane in range(len(self._rank_of))]
        parcels = [dict[int, tuple[Kept, Cutout]]() for _ in range(ranks.size)]
        for lane, own in enumerate(evened_out(lanes, lambda n: cost(islands[n].window))):
            for number in own:
                (island := islands[number]).lane = lane
                if number in cutouts:
                    parcels[self._rank_of[lane]][number], island.kept = (island.kept, cutouts[number]), Kept()
        arrived = {number: own for parcel in ranks.exchange(parcels) for number, own in parcel.items()}
        for number, (kept, _) in arrived.items():
            islands[number].kept = kept
        order = sorted(arrived, key=lambda n: (islands[n].lane, -cost(islands[n].window), n))
        return [(islands[number], arrived[number][1]) for number in order], len(numbers)

    def describe_in(self, field: Progress) -> None:
        """The field has come as far as its islands have. A restart goes on with the gentlest of their weights."""
        parts = [island.progress for island in self._islands]
        if deltas := [own.delta for own in parts if own.delta is not None]:
            field.delta = np.max(deltas, axis=0)
        field.rounds = min((own.rounds for own in parts), default=0)
        field.reweightings = min((own.reweightings for own in parts), default=0)


def _holds(outer: Window, inner: Window) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))
