"""Iterating on the parts of a large field that hold emission, each with the PSF of its own direction."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array, indices_of
from casapurify.core.memory import return_freed_memory
from casapurify.core.scratch import release_scratch
from casapurify.imaging.island_map import IslandMap
from casapurify.imaging.island_set import IslandSet, Regularise
from casapurify.imaging.method import Method, Observer, Progress, Solution
from casapurify.imaging.path import CONVERGED, ITERATION_LIMIT, STALLED
from casapurify.imaging.reports import PenalisedReport
from casapurify.imaging.schedule import ISLANDS, PENALISED
from casapurify.imaging.scout import Findings, Scout
from casapurify.likelihood.likelihood import FINEST_NOISE, Fit, Likelihood
from casapurify.likelihood.tiling import on_field, on_tiles
from casapurify.optim.proximal.pixelwise import Signed
from casapurify.optim.solvers.quadratic import dot
from casapurify.points.finder import Finder
from casapurify.priors.detection import robust_deviation
from casapurify.priors.regulariser import physical_constraint
from casapurify.sky.model import Sky
from casapurify.spectra.renewal import Renewal

log = logging.getLogger(__name__)


class Islands:
    """A working-set method, with sweeps over the islands in each major cycle.

    The charge on undetected flux makes the model of an empty sky zero, so iterations there are wasted. Islands see
    each other only through a coarse `Coupling` and the exact residual, and so go whole to threads and ranks. Each keeps
    an empty margin, which leaves no seam. Ranks with the same samples hold a tile each of the field's images.
    """

    def __init__(
        self, likelihood: Likelihood, stokes: str, method: Method, support: Array | None, regularise: Regularise,
        finder: Finder | None, renewal: Renewal | None,
    ) -> None:  # fmt: skip
        self._stokes, self._method, self._support = stokes, method, support
        self._likelihood, self._there = on_tiles(likelihood)
        self._tile = self._likelihood.tile
        self._finder, self._renewal, self._tried = finder, renewal, np.zeros((0, 2))
        self._pass_is_due = False
        self._scout = Scout(self._likelihood.first_psf(), self._tile, likelihood.nthreads)
        self._map = IslandMap(likelihood.grid.shape, self._scout.width)
        self._set = IslandSet(on_field(likelihood)[0], stokes, method, support, regularise)

    @staticmethod
    def suit(likelihood: Likelihood, method: Method) -> bool:
        """Without reweighting no part of the model is zero, and a mosaic's pointings are cut out already."""
        beams = likelihood.beams
        joined = beams and (beams.is_mosaic or beams.has_single_dish)
        return likelihood.grid.size >= ISLANDS.smallest_field and method.reweights != 0 and not joined

    def solve(self, progress: Progress, first_fit: Callable[[], Fit], observer: Observer) -> Solution | None:
        """None if the emission fills the field, or the islands diverge. `progress` and `fit` hold what is done."""
        self.progress, self.fit = progress, self._there.fit(first_fit())
        progress.sky = self._there.sky(progress.sky)
        stop = self._iterate(observer)
        del self._set
        return_freed_memory()
        progress.sky, self.fit = self._there.back.sky(progress.sky), self._there.back.fit(self.fit)
        if stop is None:
            log.info("Islands do not serve for this field: iterating on all of it")
            return None
        report = PenalisedReport(
            PENALISED.penalty * self._noise, window=self._map.extent, islands=len(self._map.windows)
        )
        return Solution(progress, self.fit, self._thermal**2, stop == CONVERGED, stop, report)

    def _iterate(self, observer: Observer) -> str | None:
        """Why it has stopped."""
        progress, diverged, steady = self.progress, False, False
        self._measure(self.fit)
        last, stop = progress.iterations + (np.inf if self._method.niter is None else self._method.niter), STALLED
        self._extend(self._look(), False)
        for _ in range(ISLANDS.most_cycles):
            if self._map.share > ISLANDS.largest_share or diverged:
                return None
            log.info("Iterating on islands: %d, in %.0f%% of the field", len(self._map.windows), 100 * self._map.share)
            before = self._noise
            change, steps = self._cycle(last - progress.iterations)
            was_steady, steady = steady, abs(self._noise / before - 1) < PENALISED.steady
            found = self._look(ISLANDS.hysteresis if steady and was_steady else 1.0)
            diverged = self._noise > ISLANDS.diverged * before
            self._revise_points(found, steady)
            if self._pass_is_due:
                # With no point left to revise, it may well be the last, which must be exact.
                self._adopt(progress.sky, self._term(progress.sky).fit(progress.pixels))
            self._extend(found, steady)
            self._note(steps, change, observer)
            if steady and self._set.is_at_rest(self._map.windows, self._tile, progress.pixels, self.fit, self._noise):
                stop = CONVERGED
                break
            if progress.iterations >= last:
                stop = ITERATION_LIMIT
                break
        if (rough := self.fit).rough:
            self._adopt(progress.sky, self._term(progress.sky).fit(progress.pixels))
            if self._finder:
                self._finder.carry_over(self._likelihood, progress.sky, rough, self.fit)
        return stop

    def _term(self, sky: Sky) -> Likelihood:
        return self._likelihood.under(sky.spectra).less(sky.points)

    def _cycle(self, allowed: float) -> tuple[float, int]:
        """The model's relative change, and the iterations that it took."""
        old, noise = self.progress.sky, self._noise
        self._set.lay_out(self._map.windows, self.progress, noise)
        pixels, steps, foreseen = self._set.solve(self._term(old), old.pixels, self.fit, noise, allowed)
        sky = replace(old, pixels=pixels)
        if self._renewal and self._renewal.is_due(self._likelihood, sky, noise):
            with self._likelihood.watch.stage("spectra"):
                sky = self._renewal.of_pixels(self._term(sky).roughly, sky, noise, self._scout.width)
        moved, size = self._tile.sum([dot(own, own) for own in (pixels - old.pixels, pixels)])
        del old
        if sky.pixels is not pixels or (steps and not foreseen):
            self._adopt(sky, self._term(sky).roughly.fit(sky.pixels))
        elif steps and foreseen:
            self.progress.sky = sky
            self._measure(foreseen.fit)
            self._pass_is_due = not foreseen.slight
        return float(np.sqrt(moved / max(size, moved))) if moved else 0.0, steps

    def _adopt(self, sky: Sky, fit: Fit) -> None:
        self.progress.sky = sky
        self.progress.major_cycles += 1
        self._pass_is_due = False
        # The search and the islands can then use the gridder's memory.
        release_scratch()
        self._measure(fit)

    def _measure(self, fit: Fit) -> None:
        self.fit, sky = fit, self.progress.sky
        least = (
            FINEST_NOISE
            * max(sky.points.peak, float(self._tile.highest(sky.pixels[0].max())) * self._scout.beam_pixels)
            + 1e-30
        )
        thermal = max(float(np.sqrt(fit.chi2 / max(self._likelihood.freedom, 1))), least)
        self._thermal, self._noise = self._likelihood.ranks.agree(
            (thermal, max(thermal, robust_deviation(fit.residual[0], self._tile)))
        )

    def _look(self, margin: float = 1.0) -> Findings:
        signed, ranks = physical_constraint(self._stokes, self._method.constraint) is Signed, self._likelihood.ranks
        return ranks.agree(
            self._scout.look(self.fit.residual[0], self._thermal, self._map, self._support, signed, margin)
        )

    def _is_faint(self, found: Findings) -> Array:
        """Which are lone peaks that are better held as points, unless that has been tried."""
        tried = (np.abs(found.pixels[:, None] - self._tried).max(axis=-1) < 2 * self._scout.width).any(axis=1)
        return (found.reaches == 0) & ~tried & (found.heights < ISLANDS.faint * self._thermal)

    def _revise_points(self, found: Findings, steady: bool) -> None:
        sky, calm = self.progress.sky, self._noise < ISLANDS.calm * self._thermal
        # The prior charges a faint point most of its flux, so one in an island is left in the residual too.
        due = np.where(found.held, steady and calm, steady or calm)
        faint = self._likelihood.ranks.agree(found.pixels[self._is_faint(found) & due])
        # Points beyond the image show nothing in it of how well they fit.
        unseen = not steady and not self._likelihood.grid.contains(sky.points.places).all()
        revision = self._finder and self._finder.revise(
            self._term(sky).roughly, sky, self.fit, self._support, unseen, faint
        )
        if revision:
            self._tried = np.concatenate([self._tried, faint])
            self._adopt(revision.sky, revision.fit)

    def _extend(self, found: Findings, steady: bool) -> None:
        """Give islands to the model, and to what has been found and has not become a point."""
        tile, pixels, noise, windows = self._tile, self.progress.pixels, self._noise, self._map.windows
        heights, marked = np.abs(tile.at(self.fit.residual[0], *found.pixels.T)), np.asarray(pixels.any(axis=0))
        sizes = [np.abs(tile.seen(pixels[0], window)) for window in windows]
        for window, own, peak in zip(
            windows, sizes, tile.highest([float(own.max(initial=0)) for own in sizes]), strict=True
        ):
            tile.seen(marked, window)[:] = own > max(
                ISLANDS.bright * noise / self._scout.beam_pixels, ISLANDS.haze * peak
            )
        model = tile.joined(self._map.thinned(np.column_stack(indices_of(marked)) + tile.corner))
        # A lone peak is left to the search for points until it stands far above the noise, or that has stopped falling.
        due = (heights > ISLANDS.faint * noise) | (steady & ~self._is_faint(found)) | (not self._finder)
        wanted = ((found.reaches > 0) | due) & (heights >= found.heights / 2) & ~found.held
        model, wanted = self._likelihood.ranks.agree((model, wanted))
        self._map.cover(
            np.vstack([model, found.pixels[wanted]]), np.append(np.zeros(len(model)), found.reaches[wanted])
        )

    def _note(self, steps: int, change: float, observer: Observer) -> None:
        self.progress.iterations += steps
        self._set.describe_in(self.progress)
        self.progress.note_round(self._likelihood, change, self.fit.chi2)
        observer.stepped(steps)
        observer.finished_round(self._stokes, replace(self.progress), self._tile)
