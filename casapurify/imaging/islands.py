"""Iterating on the parts of a large field that hold emission, each with the PSF of its own direction."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.imaging.island_map import IslandMap
from casapurify.imaging.method import Method, Observer, Progress, Solution, Unobserved
from casapurify.imaging.path import CONVERGED, ITERATION_LIMIT, STALLED, relative_size
from casapurify.imaging.penalised import Penalised
from casapurify.imaging.reports import PenalisedReport
from casapurify.imaging.schedule import ISLANDS, PENALISED
from casapurify.imaging.scout import Findings, Scout
from casapurify.imaging.sweeps import cost, sweep
from casapurify.likelihood.coupling import Coupling
from casapurify.likelihood.likelihood import FINEST_NOISE, Fit, Likelihood
from casapurify.likelihood.local import Local, LocalPsfs
from casapurify.operators.toeplitz import Kernels
from casapurify.priors.detection import robust_deviation
from casapurify.priors.regulariser import Regulariser, physical_constraint
from casapurify.proximal.pixelwise import Signed
from casapurify.sky.model import Sky
from casapurify.sources.finder import Finder

log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Island:
    """Only the rank that solves it has its `psfs`."""

    window: Window
    rank: int
    psfs: Kernels
    progress: Progress
    sigma: float  # at which its weights were begun


class Islands:
    """A working-set method, with sweeps over the islands in each major cycle.

    The charge on undetected flux makes the model of an empty sky zero, so iterations there are wasted. Islands see
    each other only through a coarse `Coupling` and the exact residual, and so go whole to threads and ranks. Each keeps
    an empty margin, which leaves no seam.
    """

    def __init__(
        self, likelihood: Likelihood, stokes: str, method: Method, support: Array | None, finder: Finder | None,
        regulariser: Callable[[Likelihood, Array | None], Regulariser],
    ) -> None:  # fmt: skip
        self._likelihood, self._stokes, self._method, self._support = likelihood, stokes, method, support
        self._finder, self._regulariser = finder, regulariser
        self._scout = Scout(likelihood.first_psf(likelihood.grid), likelihood.nthreads)
        self._map, self._islands = IslandMap(likelihood.grid.shape, self._scout.width), list[_Island]()
        self._tried, self._coupling, self._psfs = np.zeros((0, 2)), Coupling(likelihood), LocalPsfs(likelihood)

    def solve(self, progress: Progress, fit: Fit, observer: Observer) -> Solution | None:
        """None if the emission fills the field. `progress` and `fit` then hold what has been done."""
        self.progress, ranks = progress, self._likelihood.ranks
        self._measure(fit)
        last, stop = progress.iterations + (np.inf if self._method.niter is None else self._method.niter), STALLED
        self._extend(self._look(), False)
        for _ in range(ISLANDS.most_cycles):
            if self._map.share > ISLANDS.largest_share:
                log.info("The emission fills the field: iterating on all of it")
                return None
            self._lay_out()
            before, old = self._noise, progress.pixels
            parts, quiet = self._cycle(int(min(ISLANDS.steps, last - progress.iterations)))
            change, found = relative_size(progress.pixels - old, progress.pixels), self._look()
            steady = ranks.agree(abs(self._noise / before - 1) < PENALISED.steady)
            changed = self._revise_points(found, steady) | self._extend(found, steady)
            self._note(parts, change, observer)
            if ranks.agree(quiet and steady and not changed):
                stop = CONVERGED
                break
            if progress.iterations >= last:
                stop = ITERATION_LIMIT
                break
        if self.fit.rough:
            self._adopt(progress.sky, self._likelihood.less(progress.sky.points).fit(progress.pixels))
        report = PenalisedReport(PENALISED.penalty * self._noise, window=self._extent(), islands=len(self._islands))
        return Solution(progress, self.fit, self._thermal**2, stop == CONVERGED, stop, report)

    @property
    def _rough(self) -> Likelihood:
        # What is projected out would be fitted to the errors.
        return replace(self._likelihood.less(self.progress.sky.points), rough=not self._likelihood.nuisance)

    def _adopt(self, sky: Sky, fit: Fit) -> None:
        self.progress.sky = sky
        self.progress.major_cycles += 1
        self._measure(fit)

    def _measure(self, fit: Fit) -> None:
        self.fit, sky = fit, self.progress.sky
        least = FINEST_NOISE * max(sky.points.peak, float(sky.pixels[0].max()) * self._scout.beam_pixels) + 1e-30
        self._thermal = max(float(np.sqrt(fit.chi2 / max(self._likelihood.freedom, 1))), least)
        self._noise = max(self._thermal, robust_deviation(fit.residual[0]))

    def _look(self) -> Findings:
        signed, ranks = physical_constraint(self._stokes, self._method.constraint) is Signed, self._likelihood.ranks
        return ranks.agree(self._scout.look(self.fit.residual[0], self._thermal, self._map.held, self._support, signed))

    def _is_faint(self, found: Findings) -> Array:
        """Which are lone peaks that are better held as points, unless that has been tried."""
        tried = (np.abs(found.pixels[:, None] - self._tried).max(axis=-1) < 2 * self._scout.width).any(axis=1)
        return (found.reaches == 0) & ~tried & (found.heights < ISLANDS.faint * self._thermal)

    def _revise_points(self, found: Findings, steady: bool) -> bool:
        """Whether they have changed by enough to matter to the pixels."""
        sky, calm = self.progress.sky, steady or self._noise < ISLANDS.calm * self._thermal
        faint = self._likelihood.ranks.agree(found.pixels[self._is_faint(found) & calm])
        # Points beyond the image show nothing in it of how well they fit.
        unseen = not steady and not self._likelihood.grid.contains(sky.points.places).all()
        revision = self._finder and self._finder.revise(self._rough, sky, self.fit, self._support, unseen, faint)
        if not revision:
            return False
        self._tried = np.concatenate([self._tried, faint])
        moved = max(
            (np.abs(revision.fit.residual[0, *own] - self.fit.residual[0, *own]).max() for own in self._map.windows),
            default=0,
        )
        self._adopt(revision.sky, revision.fit)
        return not revision.slight and bool(moved > ISLANDS.coupling * PENALISED.peak_over_rms * self._noise)

    def _extend(self, found: Findings, steady: bool) -> bool:
        """Give islands to the model, and to what has been found and has not become a point. Whether any has grown."""
        pixels, noise, heights = self.progress.pixels, self._noise, np.abs(self.fit.residual[0, *found.pixels.T])
        bright = np.abs(pixels[0]) > ISLANDS.bright * noise / self._scout.beam_pixels
        model = np.argwhere(bright | (pixels.any(axis=0) & ~self._map.held))
        # A lone peak is left to the search for points until it stands far above the noise, or that has stopped falling.
        due = (heights > ISLANDS.faint * noise) | (steady & ~self._is_faint(found)) | (not self._finder)
        wanted = ((found.reaches > 0) | due) & (heights >= found.heights / 2)
        model, wanted = self._likelihood.ranks.agree((model, wanted))
        return self._map.cover(
            np.vstack([model, found.pixels[wanted]]), np.append(np.zeros(len(model)), found.reaches[wanted])
        )

    def _lay_out(self) -> None:
        """New and grown islands go, from the largest down, to the rank with the least to do."""
        ranks, old, progress = self._likelihood.ranks, self._islands, self.progress
        self._islands = [island for island in old if island.window in self._map.windows]
        new = [window for window in self._map.windows if all(window != island.window for island in self._islands)]
        for window in sorted(new, key=cost, reverse=True):
            loads = [sum(cost(own.window) for own in self._islands if own.rank == rank) for rank in range(ranks.size)]
            rank, psfs = int(np.argmin(loads)), self._psfs.at(window)
            island = _Island(window, rank, psfs if rank == ranks.rank else {}, progress, self._noise)
            if inner := [own for own in old if _holds(window, own.window)]:
                parent = max(inner, key=lambda own: cost(own.window))
                island.progress, island.sigma = parent.progress, parent.sigma
            elif old:
                island.progress = progress.unweighted()
            self._islands.append(island)
        if new:
            log.info("Iterating on islands: %d, in %.0f%% of the field", len(self._islands), 100 * self._map.share)

    def _cycle(self, steps: int) -> tuple[list[Progress], bool]:
        """Each island's progress, and whether all have converged on what turns out to be their true residual."""
        progress, ranks, noise, old = self.progress, self._likelihood.ranks, self._noise, self.progress.pixels
        for island in self._islands:
            if ranks.agree(island.sigma > ISLANDS.deeper * noise):
                island.progress, island.sigma = island.progress.unweighted(), noise
        own = [island.window for island in self._islands if island.rank == ranks.rank]
        solved = sweep(self._likelihood, self._coupling, own, old, partial(self._rounds, steps))
        with self._likelihood.watch.stage("exchange"):
            solved_by = list(map(iter, ranks.collect(solved)))
        pixels, solutions = old.copy(), [next(solved_by[island.rank]) for island in self._islands]
        for island, solution in zip(self._islands, solutions, strict=True):
            pixels[:, *island.window], island.progress = solution.sky.pixels, solution.progress
        self._adopt(replace(progress.sky, pixels=pixels), self._rough.fit(pixels))
        surprises = (
            self.fit.residual[0, *island.window] - solution.fit.residual[0]
            for island, solution in zip(self._islands, solutions, strict=True)
        )
        error = max((max(own.std(), np.abs(own).max() / PENALISED.peak_over_rms) for own in surprises), default=0)
        quiet = error < ISLANDS.coupling * self._noise and all(own.converged for own in solutions)
        return [own.progress for own in solutions], quiet

    def _rounds(
        self, steps: int, window: Window, elsewhere: Callable[[], Array], nthreads: int
    ) -> Iterator[Array | Solution]:
        island = next(own for own in self._islands if own.window == window)
        local = Local.of(self._likelihood, window, island.psfs, self.progress.pixels, self.fit, elsewhere)
        local = replace(local, least_noise=self._noise / ISLANDS.depth, nthreads=nthreads)
        start = replace(island.progress, sky=Sky.of_pixels(local.anchor), iterations=0, history=[])
        regulariser = self._regulariser(local, None if self._support is None else self._support[window])
        path = Penalised(local, regulariser, replace(self._method, niter=steps), start, local.fit(local.anchor), None)
        yield from path.rounds(self._stokes, Unobserved())

    def _note(self, parts: list[Progress], change: float, observer: Observer) -> None:
        """The field has come as far as its islands have. A restart goes on with the gentlest of their weights."""
        progress, steps = self.progress, max((own.iterations for own in parts), default=0)
        progress.iterations += steps
        if deltas := [own.delta for own in parts if own.delta is not None]:
            progress.delta = np.max(deltas, axis=0)
        progress.rounds = min((own.rounds for own in parts), default=0)
        progress.reweightings = min((own.reweightings for own in parts), default=0)
        progress.note_round(self._likelihood, change, self.fit.chi2)
        observer.stepped(steps)
        observer.finished_round(self._stokes, replace(progress))

    def _extent(self) -> list[int]:
        shape = np.array(self._likelihood.grid.shape)
        edges = np.reshape([[(own.start, own.stop) for own in window] for window in self._map.windows], (-1, 2, 2))
        return (
            np.minimum(2 * np.abs(edges - shape[:, None] // 2).max(axis=(0, 2), initial=0), shape)[::-1]
            .astype(int)
            .tolist()
        )


def _holds(outer: Window, inner: Window) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))
