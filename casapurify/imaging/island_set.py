"""A field's islands: which rank has each, and how far each has come."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.core.record import record
from casapurify.core.threads import shared_out
from casapurify.core.tile import Tile, within
from casapurify.imaging.method import Method, Progress, Solution, Unobserved
from casapurify.imaging.penalised import Penalised, error_size
from casapurify.imaging.schedule import ISLANDS, PENALISED
from casapurify.imaging.sweeps import cost, sweep
from casapurify.likelihood.coupling import Coupling
from casapurify.likelihood.likelihood import Fit, Likelihood
from casapurify.likelihood.local import Local, Seen
from casapurify.likelihood.local_psfs import LocalPsfs
from casapurify.likelihood.view_sum import shares_of
from casapurify.operators.toeplitz import Kernels
from casapurify.priors.regulariser import Regulariser
from casapurify.sky.model import Sky
from casapurify.solvers.quadratic import dot
from casapurify.solvers.registry import SOLVERS
from casapurify.solvers.solver import Solver
from casapurify.sources.cutout import Cutout

Regularise = Callable[[Likelihood, Array | None], Regulariser]
"""The prior and the constraint for a data term's pixels, given where they may be non-zero."""


@record
class Foreseen:
    """A fit that lacks the sidelobes of the islands' last moves. Unless those were `slight`, a pass is still due."""

    fit: Fit
    slight: bool


@dataclass(eq=False)
class _Island:
    window: Window
    rank: int
    psfs: list[Kernels]
    progress: Progress
    sigma: float  # the noise in its last cycle
    solver: tuple[Solver, Window] | None = None  # its last one, and the window that it had then
    solution: Solution | None = None  # like the solver, on its own rank alone
    last_move: tuple[Array, float] | None = None  # Δ, and ΔᵀNΔ

    def take(self, start: Cutout, solution: Solution, noise: float) -> Solution:
        """A cycle's solution, or a part of the way to it if the island is swinging to and fro.

        Islands that all fit the same ripple overshoot together, and each then takes its last move back.
        """
        move, effect = solution.sky.pixels - start.pixels, start.residual - solution.fit.residual
        last, size = self.last_move or (move, 0.0)
        back = -dot(last, effect) if last.shape == move.shape else 0.0
        if back > 0 and back**2 > ISLANDS.swinging**2 * size * dot(move, effect) > 0:
            # With each swing a fixed share of the last, this is where they would end.
            share, slight = max(size / (size + back), 0.5), np.abs(effect).max() < ISLANDS.slight * noise
            move, effect = move * np.float32(share), effect * np.float32(share)
            solution = replace(
                solution, progress=solution.progress.with_pixels(start.pixels + move),
                fit=replace(solution.fit, residual=start.residual - effect), converged=solution.converged and slight,
            )  # fmt: skip
        self.solution, self.last_move = solution, (move, dot(move, effect))
        return solution

    def rests(self, now: Cutout, noise: float) -> bool:
        last = self.solution
        if not (last and last.converged and np.array_equal(last.sky.pixels, now.pixels)):
            return False
        error = error_size(now.residual[0] - last.fit.residual[0])
        return bool(error < ISLANDS.coupling * noise and last.variance < (noise * (1 + PENALISED.steady)) ** 2)


class IslandSet:
    def __init__(
        self, likelihood: Likelihood, stokes: str, method: Method, support: Array | None, regularise: Regularise
    ) -> None:
        self._ranks, self._stokes, self._method, self._support = likelihood.ranks.team, stokes, method, support
        self._regularise, self._coupling, self._islands = regularise, Coupling(likelihood), list[_Island]()
        # Ranks that share the samples must all take part in every PSF.
        self._apart = likelihood.ranks.copies.size > 1
        self._psfs = [LocalPsfs(share) for _, _, share in shares_of(likelihood)]

    def lay_out(self, windows: list[Window], field: Progress, noise: float) -> None:
        """A grown island stays on its rank. New ones go, from the largest down, to the rank with the least to do."""
        old, islands = self._islands, [own for own in self._islands if own.window in windows]
        fresh = sorted((own for own in windows if all(own != island.window for island in old)), key=cost, reverse=True)
        for psfs in self._psfs if fresh else ():
            psfs.prepare([*fresh, *(own.window for own in islands)])
        new = []
        for window in fresh:
            inner = [own for own in old if _holds(window, own.window) and own.sigma < ISLANDS.deeper * noise]
            if parent := max(inner, key=lambda own: cost(own.window), default=None):
                islands.append(replace(parent, window=window, psfs=[]))
            else:
                new.append(window)
        loads = [sum(cost(own.window) for own in islands if own.rank == rank) for rank in range(self._ranks.size)]
        for rank, batch in enumerate(shared_out(new, cost, loads)):
            islands += [_Island(window, rank, [], field.unweighted() if old else field, noise) for window in batch]
        for island in islands:
            if island.window in fresh and (island.rank == self._ranks.rank or not self._apart):
                island.psfs = [own.at(island.window) for own in self._psfs]
        self._islands = islands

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

        def rounds(window: Window, seen: Seen, others: Callable[[], Array], threads: int) -> Iterator[Array | Solution]:
            island, cutout = next(own for own in restless if own[0].window == window)
            local = Local.of(
                likelihood, window, seen, island.psfs, cutout.pixels, Fit(cutout.residual, fit.chi2), others
            )
            local = replace(local, least_noise=noise / ISLANDS.depth, nthreads=threads)
            start = replace(island.progress, sky=Sky.of_pixels(local.anchor), iterations=0)
            start.history = start.history[-1:] if island.solution else []
            prior = self._regularise(local, None if self._support is None else self._support[window])
            path = Penalised(local, prior, replace(self._method, niter=steps), start, local.fit(local.anchor), None)
            earlier = island.solver and (island.solver[0], within(window, island.solver[1]))
            for result in path.rounds(self._stokes, Unobserved(), earlier):
                island.solver, earlier = (path.solver, window), None
                yield result

        restless, taken = self._restless(likelihood.tile, pixels, fit, noise), 0
        few = sum(self._ranks.collect(len(restless))) <= ISLANDS.few * len(self._islands)
        steps = int(min((ISLANDS.steps_of_few if few else ISLANDS.steps) * SOLVERS[self._method.solver].pace, allowed))
        found = sweep(likelihood, self._coupling, [cutout for _, cutout in restless], rounds)
        solved = [island.take(cutout, own, noise) for (island, cutout), own in zip(restless, found, strict=True)]
        own = [(self._islands.index(island), new.progress) for (island, _), new in zip(restless, solved, strict=True)]
        with likelihood.watch.stage("exchange"):
            news = self._ranks.collect(own)
        pixels = pixels.copy()
        for number, progress in chain(*news):
            island, taken = self._islands[number], max(taken, progress.iterations)
            island.progress, island.sigma = progress, noise
            likelihood.tile.paste(pixels, [(island.window, progress.pixels)])
        return pixels, taken, self._foreseen(likelihood.tile, fit, restless, solved, noise)

    def _foreseen(
        self, tile: Tile, fit: Fit, restless: list[tuple[_Island, Cutout]], solved: list[Solution], noise: float
    ) -> Foreseen | None:
        changes = [
            (cutout.window, solution.fit.residual - cutout.residual, solution.fit.chi2 - fit.chi2)
            for (_, cutout), solution in zip(restless, solved, strict=True)
        ]
        largest = max(self._ranks.collect(max((float(np.abs(own).max()) for _, own, _ in changes), default=0.0)))
        if largest > ISLANDS.modest * noise:
            return None
        residual, chi2 = fit.residual.copy(), fit.chi2
        for window, change, gain in chain(*self._ranks.collect(changes)):
            tile.paste(residual, [(window, change)], add=True)
            chi2 += gain
        return Foreseen(replace(fit, residual=residual, chi2=chi2, rough=True), largest <= ISLANDS.slight * noise)

    def _restless(self, tile: Tile, pixels: Array, fit: Fit, noise: float) -> list[tuple[_Island, Cutout]]:
        """Those of this rank."""
        own = [island for island in self._islands if island.rank == self._ranks.rank]
        windows = [island.window for island in own]
        cutouts = map(Cutout, windows, tile.fetch(pixels, windows), tile.fetch(fit.residual, windows))
        return [(island, now) for island, now in zip(own, cutouts, strict=True) if not island.rests(now, noise)]

    def describe_in(self, field: Progress) -> None:
        """The field has come as far as its islands have. A restart goes on with the gentlest of their weights."""
        parts = [island.progress for island in self._islands]
        if deltas := [own.delta for own in parts if own.delta is not None]:
            field.delta = np.max(deltas, axis=0)
        field.rounds = min((own.rounds for own in parts), default=0)
        field.reweightings = min((own.reweightings for own in parts), default=0)


def _holds(outer: Window, inner: Window) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))
