"""All the islands of a field, and how far each has come."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from casapurify.core.arrays import Array, largest
from casapurify.core.grid import Window
from casapurify.core.resources.scratch import release_scratch
from casapurify.core.windows import holds, within
from casapurify.imaging.islands.coupling import Coupling
from casapurify.imaging.islands.island import Island
from casapurify.imaging.islands.local_psfs import LocalPsfs
from casapurify.imaging.islands.term import IslandTerm
from casapurify.imaging.islands.turns import IslandRun, solve_in_turns
from casapurify.imaging.method import Task
from casapurify.imaging.paths.penalised import Penalised
from casapurify.imaging.progress import Progress
from casapurify.imaging.schedule import ISLANDS
from casapurify.imaging.state import Estimate
from casapurify.model.fast_normal import shares_of
from casapurify.model.fit import Fit
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.optim.solvers.registry import SOLVERS
from casapurify.sky.pixels import Pixels
from casapurify.sky.sky import Sky
from casapurify.sky.spectra import Spectra

# An island that has this share of the work does better with all the threads.
_DOMINANT = 0.6


@dataclass(frozen=True, eq=False, kw_only=True)
class IslandsRound:
    image: Array
    iterations: int
    """The most that any island took."""
    foreseen: Fit
    """It lacks the sidelobes that each island's move has beyond the island."""
    largest_change: float
    """Of the residual."""


class Archipelago:
    def __init__(self, data: VisibilityTerm, task: Task, spectra: Spectra | None) -> None:
        self._data = data
        self._task = task
        self._shares = shares_of(data, spectra)
        self._coupling = Coupling(data, self._shares)
        self._psfs = [LocalPsfs(share.psf, data.grid) for share in self._shares]
        self._islands: list[Island] = []

    def lay_out(self, windows: list[Window], field_progress: Progress, noise: float) -> None:
        """Open and grow islands, so that these are their windows. They are kept from the largest down."""
        old = self._islands
        self._islands = [island for island in old if island.window in windows]
        unchanged = [island.window for island in self._islands]
        for window in windows:
            if window in unchanged:
                continue
            # An island that grows keeps its weights, unless the noise has fallen far since it found them.
            inner = [island for island in old if holds(window, island.window) and island.noise < ISLANDS.deeper * noise]
            if parent := max(inner, key=lambda island: island.cost, default=None):
                self._islands.append(replace(parent, window=window, psfs=()))
                continue
            progress = replace(field_progress)
            if old:
                progress.forget_weights()
            self._islands.append(Island(window, progress, noise))
        self._islands.sort(key=lambda island: -island.cost)
        for island in self._islands:
            island.psfs = island.psfs or [psfs.towards(island.window) for psfs in self._psfs]
        # The gridder has arrays for all the samples, and the islands can use that memory.
        release_scratch()

    def is_at_rest(self, windows: list[Window], sky: Sky, fit: Fit) -> bool:
        """Whether these are its windows, and no island has anything left to do."""
        known = [island.window for island in self._islands]
        return all(window in known for window in windows) and not self._restless(sky, fit)

    def solve(self, sky: Sky, fit: Fit, iterations_left: float) -> IslandsRound | None:
        """Some iterations on each island that is not at rest; None if there is none."""
        if not (restless := self._restless(sky, fit)):
            return None
        are_few = len(restless) <= ISLANDS.few * len(self._islands)
        steps = ISLANDS.steps_with_spectra if sky.spectra else ISLANDS.steps
        iterations = (ISLANDS.steps_of_few if are_few else steps) * SOLVERS[self._task.method.solver].pace
        workers = self._data.workers
        nthreads = 1
        if restless[0].cost > _DOMINANT * sum(island.cost for island in restless):
            nthreads, workers = workers.nthreads, workers.with_threads(1)
        set_up = partial(self._set_up, sky=sky, fit=fit, iterations=min(iterations, iterations_left), nthreads=nthreads)
        runs = [IslandRun(island, self._coupling, partial(set_up, island)) for island in restless]
        results = solve_in_turns(runs, self._coupling, workers)

        image = sky.image.copy()
        residual = fit.residual.copy()
        chi2 = fit.chi2
        largest_change = 0.0
        for island, result in zip(restless, results, strict=True):
            result = island.accept(result, sky.image, fit.residual, fit.noise)
            largest_change = max(largest_change, largest(result.fit.residual - residual[:, *island.window]))
            image[:, *island.window] = result.progress.sky.image
            residual[:, *island.window] = result.fit.residual
            chi2 += result.fit.chi2 - fit.chi2
        return IslandsRound(
            image=image,
            iterations=max(result.progress.iterations for result in results),
            foreseen=replace(fit, residual=residual, chi2=chi2, is_exact=False),
            largest_change=largest_change,
        )

    def describe_in(self, field_progress: Progress) -> None:
        """The field has come as far as its islands have. A restart goes on with the gentlest of their weights."""
        parts = [island.progress for island in self._islands]
        if deltas := [part.delta for part in parts if part.delta is not None]:
            field_progress.delta = np.max(deltas, axis=0)
        field_progress.rounds = min((part.rounds for part in parts), default=0)
        field_progress.reweightings = min((part.reweightings for part in parts), default=0)

    def _restless(self, sky: Sky, fit: Fit) -> list[Island]:
        return [island for island in self._islands if not island.is_at_rest(sky.image, fit.residual, fit.noise)]

    def _set_up(
        self, island: Island, effect: Array, *, sky: Sky, fit: Fit, iterations: float, nthreads: int
    ) -> tuple[IslandTerm, Penalised]:
        """The island's problem, once the others have had this `effect` on its pixels."""
        window = island.window
        start = sky.image[:, *window].copy()
        # A round fits down to well below the noise that it starts with, most of which it takes away.
        known = replace(
            fit, residual=fit.residual[:, *window].astype(np.float32), least_noise=fit.noise / ISLANDS.depth
        )
        term = IslandTerm(
            self._data,
            window,
            spectra=sky.spectra,
            shares=self._shares,
            psfs=island.psfs,
            anchor=start,
            known=known,
            nthreads=nthreads,
        )
        term.elsewhere = term.from_shares(effect)
        history = island.progress.history[-1:] if island.last else []
        pixels = Pixels(start, sky.spectra and sky.spectra.within(window))
        progress = replace(island.progress, sky=Sky.of(pixels), iterations=0, history=history)
        task = replace(self._task, support=None if self._task.support is None else self._task.support[window])
        cycle = Penalised(Estimate(term, progress, last_iteration=iterations), task, resumes=True)
        if island.last and island.last.duals and island.last_window:
            cycle.solver.take_over(island.last.duals, within(window, island.last_window))
        return term, cycle
