"""Choosing a path from the problem's shape, and running it."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.core.memory import available_memory
from casapurify.errors import ParameterError, ResourceError
from casapurify.imaging.blocks import InBlocks
from casapurify.imaging.few_beams import NEGLIGIBLE_W_PHASE, FewBeams, band_limits
from casapurify.imaging.islands import Islands
from casapurify.imaging.method import Method, Observer, Progress, Solution, Unobserved
from casapurify.imaging.path import ITERATION_LIMIT, Path
from casapurify.imaging.penalised import Penalised
from casapurify.imaging.reports import Report
from casapurify.imaging.schedule import PENALISED
from casapurify.likelihood.likelihood import Fit, Likelihood
from casapurify.likelihood.tiling import on_field
from casapurify.points.finder import Finder
from casapurify.priors.regulariser import Regulariser
from casapurify.spectra.renewal import Renewal

log = logging.getLogger(__name__)

# Sizes of the band-limited basis of one plane: the most at which the low-rank form is the better one
# for a well-filled aperture and for a sparse one, and the most that can be factored at all.
_FILLED_BASIS, _SPARSE_BASIS, _LARGEST_BASIS = 700, 3600, 6400
_SPARSE_CELLS = 400
# With w-terms the factor costs a pass over the data for each basis image: at most this many samples in all.
_MOST_SAMPLES_WITH_W = 1e7


def choose_normal(likelihood: Likelihood, method: Method) -> str:
    """'lowrank' if the data hold few independent measurements of the field, else 'toeplitz'."""
    grid, statistics = likelihood.grid, likelihood.statistics
    if likelihood.has_views:
        if method.normal == "lowrank" or method.is_the_papers:
            raise ParameterError(
                "Spectra, Faraday rotation, mosaics, mixed beams and sdimage need the default method. Leave out "
                "normal='lowrank', epsilon, blocks and solver='rpd'."
            )
        return "toeplitz"
    sides = zip(grid.shape, (grid.dy, grid.dx), band_limits(likelihood), strict=True)
    basis = int(np.prod([min(size, 2 * size * step * limit + 13) for size, step, limit in sides]))
    if method.normal == "lowrank" and (basis > _LARGEST_BASIS or max(grid.shape) > 2048):
        raise ParameterError(
            f"normal='lowrank' would need about {basis} basis images for this field, and at most {_LARGEST_BASIS} "
            "can be factored. Use normal='auto' or a smaller field."
        )
    if method.normal == "lowrank" and likelihood.stations:
        raise ParameterError("normal='lowrank' cannot take a Jones matrix for each station. Use normal='auto'.")
    if method.normal or method.splits_data or likelihood.stations:
        return method.normal or "toeplitz"
    if basis > _SPARSE_BASIS or max(grid.shape) > 1024:
        return "toeplitz"
    if (
        likelihood.w_phase > NEGLIGIBLE_W_PHASE
        and basis * len(statistics.counts) * (statistics.count + 2e4) > _MOST_SAMPLES_WITH_W
    ):
        return "toeplitz"
    return "lowrank" if basis <= _FILLED_BASIS or _occupied_cells(likelihood) <= _SPARSE_CELLS else "toeplitz"


def _occupied_cells(likelihood: Likelihood) -> int:
    """Cells of the uv plane, each one over the field wide, that hold data. The rank is a few times this."""
    grid, cells = likelihood.grid, set()
    for _, chunk, _ in likelihood.pieces():
        for frequency in {chunk.frequencies.min(), chunk.frequencies.max()}:
            scale = np.array([grid.nx * grid.dx, grid.ny * grid.dy]) * frequency / LIGHT_SPEED
            folded = chunk.uvw[:, :2] * np.where(chunk.uvw[:, 1:2] < 0, -scale, scale)
            cells |= set(np.unique(np.rint(folded) @ [1, 1j]))
    return len(set().union(*likelihood.ranks.collect(cells)))


@dataclass(frozen=True, eq=False)
class Task:
    """One problem: the Stokes parameters that are solved together, and where they may be non-zero."""

    stokes: str
    method: Method
    support: Array | None
    observer: Observer
    finder: Finder | None = None
    renewal: Renewal | None = None

    def solve(self, likelihood: Likelihood, progress: Progress, first_fit: Callable[[], Fit]) -> Solution:
        """`first_fit` gives the fit of the sky in `progress`, to a path that needs it."""
        likelihood = likelihood.under(progress.sky.spectra).less(progress.sky.points)
        if self.method.niter == 0:
            fit = first_fit()
            return Solution(progress, fit, fit.chi2 / max(likelihood.freedom, 1), False, ITERATION_LIMIT, Report())
        with likelihood.watch.stage("set-up"):
            low_rank = choose_normal(likelihood, self.method) == "lowrank"
            # A field of few beams is so finely sampled that neighbours add nothing but blur.
            task = self.with_method(neighbourhood=self.method.neighbourhood or (1 if low_rank else 3))
            if not (low_rank or self.method.is_the_papers):
                log.info("Stokes %s: Toeplitz normal operator, penalised problem", self.stokes)
                # What is projected out was worked out for the points and the carriers as they stand.
                task = replace(task, finder=None, renewal=None) if likelihood.nuisance else task
                if Islands.suit(likelihood, self.method):
                    return task._on_islands(likelihood, progress, first_fit)
            return task._on_field(likelihood, progress, first_fit, low_rank)

    def with_method(self, **changes: Any) -> "Task":
        return replace(self, method=replace(self.method, **changes))

    def _on_islands(self, likelihood: Likelihood, progress: Progress, first_fit: Callable[[], Fit]) -> Solution:
        method, before = self.method, progress.iterations
        with likelihood.watch.stage("iterations"):
            islands = Islands(
                likelihood, self.stokes, method, self.support, self._regulariser, self.finder, self.renewal
            )
            if solution := islands.solve(progress, first_fit, self.observer):
                return solution
        progress, fit = islands.progress.unweighted(), islands.fit
        del islands
        if (needed := PENALISED.bytes_per_pixel * len(progress.pixels) * likelihood.grid.size) > available_memory():
            raise ResourceError(
                f"The emission fills this field, and solving all of it needs {needed / 1e9:,.1f} GB more memory "
                "than it has taken so far. Use a smaller imsize, a mask, or fewer Stokes parameters."
            )
        task = self.with_method(niter=method.niter and method.niter - (progress.iterations - before))
        likelihood = likelihood.under(progress.sky.spectra).less(progress.sky.points)
        return task._on_field(likelihood, progress, lambda: fit, low_rank=False)

    def _on_field(
        self, likelihood: Likelihood, progress: Progress, first_fit: Callable[[], Fit], low_rank: bool
    ) -> Solution:
        """Every rank iterates on all of it."""
        if likelihood.divided:
            whole, there = on_field(likelihood)
            fit, progress = there.fit(first_fit()), replace(progress, sky=there.sky(progress.sky))
            found = self._on_field(whole, progress, lambda: fit, low_rank)
            found.progress.sky = there.back.sky(found.sky)
            return replace(found, fit=there.back.fit(found.fit))
        if low_rank:
            path = self._few_beams(likelihood, progress)
        elif self.method.is_the_papers:
            path = self._in_blocks(likelihood, progress, first_fit)
        else:
            fit, regulariser = first_fit(), self._regulariser(likelihood, self.support)
            path = Penalised(likelihood, regulariser, self.method, progress, fit, self.finder, self.renewal)
        with likelihood.watch.stage("iterations"):
            return path.run(self.stokes, self.observer)

    def _regulariser(self, likelihood: Likelihood, support: Array | None) -> Regulariser:
        method = self.method
        return Regulariser(
            method.prior,
            method.constraint,
            self.stokes,
            likelihood.grid.shape,
            support,
            method.neighbourhood or 1,
            likelihood.terms,
            likelihood.nthreads,
        )

    def _few_beams(self, likelihood: Likelihood, progress: Progress) -> Path:
        method, regulariser = self.method, self._regulariser(likelihood, self.support)
        # Far below the beam, reweighting turns the ramps of a TV image into terraces.
        if method.for_calibration or (method.reweights is None and regulariser.has_gradient):
            method = replace(method, reweights=0)
        path = FewBeams(likelihood, regulariser, method, progress)
        log.info("Stokes %s: low-rank normal operator of rank %d, constrained problem", self.stokes, path.factor.rank)
        return path

    def _in_blocks(self, likelihood: Likelihood, progress: Progress, first_fit: Callable[[], Fit]) -> Path:
        method = self.method
        if method.epsilon is None:
            log.info("Measuring the noise for the blocks' bounds with the default method")
            default = replace(self, method=Method(constraint=method.constraint), observer=Unobserved(), finder=None)
            variance = default.solve(likelihood, Progress(progress.sky), first_fit).variance
        else:
            variance = method.epsilon**2 / likelihood.weight
        log.info("Stokes %s: Toeplitz normal operator, constrained problem on the visibilities", self.stokes)
        return InBlocks(
            replace(likelihood, nuisance=None), self._regulariser(likelihood, self.support), method, progress, variance
        )
