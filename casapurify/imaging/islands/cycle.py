"""The minor cycle of a large field."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array, indices_of
from casapurify.core.resources.scratch import release_scratch
from casapurify.imaging.islands.archipelago import Archipelago
from casapurify.imaging.islands.layout import IslandMap
from casapurify.imaging.islands.scout import Findings, Scout
from casapurify.imaging.islands.without_v import ArchipelagoWithoutV
from casapurify.imaging.method import Task
from casapurify.imaging.minor_cycle import MinorCycle, note_round, relative_change
from casapurify.imaging.progress import CONVERGED, ITERATION_LIMIT, STALLED, Observer, Solution
from casapurify.imaging.reports import IslandsReport
from casapurify.imaging.schedule import ISLANDS, PENALISED
from casapurify.imaging.state import Estimate
from casapurify.imaging.step import Round
from casapurify.model.fit import Fit
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.optim.proximal.pixelwise import Signed
from casapurify.priors.regulariser import physical_constraint

log = logging.getLogger(__name__)

GIVEN_UP = "given up"
"""The reason to stop when the emission fills the field, or the islands diverge."""


def islands_unless_filled(estimate: Estimate[VisibilityTerm], task: Task) -> Iterator[MinorCycle]:
    cycle = Islands(estimate, task)
    if not cycle.fills_field:
        yield cycle


@dataclass(frozen=True, eq=False)
class _Survey:
    """What the residual shows once the islands have moved."""

    findings: Findings
    is_steady: bool
    has_diverged: bool


class Islands(MinorCycle):
    """A working-set method: only rectangles around the emission are solved, each with the PSF of its direction.

    The charge on undetected flux makes the model of an empty sky zero, so iterations there are wasted. Islands see
    each other only through a coarse `Coupling` and the true residual, and so go whole to the workers. Each keeps
    an empty margin, which leaves no seam.
    """

    is_brief = False

    def __init__(self, estimate: Estimate[VisibilityTerm], task: Task) -> None:
        data = estimate.data
        self._estimate = estimate
        self._task = task
        self._scout = Scout(data.psf.of_first_plane(data.grid), data.nthreads)
        self._map = IslandMap(data.grid.shape, self._scout.beam_width)
        kind = ArchipelagoWithoutV if self._has_empty_v() else Archipelago
        self._islands = kind(data, task, estimate.sky.spectra)
        self._rounds_left = ISLANDS.most_rounds
        self._was_steady = False
        self._noise_before = estimate.noise
        self._survey: _Survey | None = None
        self._fit_awaiting_pass: Fit | None = None
        self._change = 0.0
        # The pixels of the peaks that have been offered as points, in earlier rounds and in this one.
        self._tried = self._offered = np.zeros((0, 2), int)
        first_findings = self._look(margin=1.0)
        # The peaks that a search for points has had its turn at, and whether any finding still waits for an island.
        self._seen = first_findings.pixels
        self._has_pending = False
        self._points = estimate.sky.points
        # A model that is given has a haze, which needs no margin.
        self._map.hold(np.column_stack(indices_of(np.asarray(estimate.sky.image.any(axis=0)))))
        self._extend(first_findings, is_steady=False)

    @property
    def fills_field(self) -> bool:
        has_spectra = self._estimate.sky.spectra is not None
        return self._map.share > ISLANDS.largest_share * (ISLANDS.gain_with_spectra if has_spectra else 1)

    @property
    def last_round(self) -> Round:
        return self

    @property
    def beam_width(self) -> float:
        return self._scout.beam_width

    @property
    def is_steady(self) -> bool:
        return self._surveyed().is_steady

    def iterate(self, observer: Observer) -> None:
        estimate = self._estimate
        sky, fit = estimate.sky, estimate.fit
        log.info(
            "Iterating on islands: %d, in %.0f%% of the field",
            len(self._map.windows),
            100 * self._map.share,
            extra={"is_progress": True},
        )
        self._noise_before = fit.noise
        self._survey = self._fit_awaiting_pass = None
        self._change = 0.0
        self._islands.lay_out(self._map.windows, estimate.progress, fit.noise)
        if not (solved := self._islands.solve(sky, fit, estimate.iterations_left)):
            return
        # Small moves have sidelobes that are too faint to mislead a search, and the slightest need no pass at all.
        change_in_sigmas = solved.largest_change / fit.noise
        estimate.update(sky.with_image(solved.image), solved.foreseen if change_in_sigmas <= ISLANDS.modest else None)
        if ISLANDS.slight < change_in_sigmas <= ISLANDS.modest:
            self._fit_awaiting_pass = solved.foreseen
        self._change = relative_change(sky.image, solved.image)
        estimate.progress.iterations += solved.iterations
        observer.stepped(solved.iterations)

    def faint_peaks(self) -> Array:
        survey = self._surveyed()
        fit, found = self._estimate.fit, survey.findings
        is_calm = fit.noise < ISLANDS.calm * fit.thermal_noise
        # The prior charges a faint point most of its flux, so one in an island is left in the residual too.
        is_due = np.where(found.held, survey.is_steady and is_calm, survey.is_steady or is_calm)
        self._offered = found.pixels[self._are_faint(found) & is_due]
        self._points = self._estimate.sky.points
        return self._offered

    def review(self, revised: bool) -> str | None:
        estimate, survey = self._estimate, self._surveyed()
        if estimate.sky.points is not self._points:
            self._tried = np.concatenate([self._tried, self._offered])
        if estimate.fit is self._fit_awaiting_pass:
            estimate.measure(rough=True)
        self._fit_awaiting_pass = None
        release_scratch()
        self._extend(survey.findings, survey.is_steady)
        self._was_steady = survey.is_steady
        self._rounds_left -= 1

        self._islands.describe_in(estimate.progress)
        if isinstance(self._islands, ArchipelagoWithoutV) and self._shows_v():
            self._islands = Archipelago(estimate.data, self._task, estimate.sky.spectra)
        note_round(estimate, self._change, estimate.fit.chi2, estimate.fit.freedom)
        is_complete = survey.is_steady and not self._has_pending
        if is_complete and self._islands.is_at_rest(self._map.windows, estimate.sky, estimate.fit):
            return CONVERGED
        if estimate.iterations_left <= 0:
            return ITERATION_LIMIT
        if not self._rounds_left:
            return STALLED
        return GIVEN_UP if self.fills_field or survey.has_diverged else None

    def solution(self, stop: str) -> Solution:
        fit = self._estimate.fit
        report = IslandsReport(PENALISED.penalty * fit.noise, islands=len(self._map.windows), window=self._map.extent)
        return Solution(sky=self._estimate.sky, fit=fit, variance=fit.thermal_noise**2, stop=stop, report=report)

    def _has_empty_v(self) -> bool:
        data, sky = self._estimate.data, self._estimate.sky
        is_mixed = data.nuisance or any(term.polarizes for term in data.equation.chain.directional)
        return self._task.stokes == "IQUV" and not (is_mixed or sky.image[3].any() or self._shows_v())

    def _shows_v(self) -> bool:
        fit = self._estimate.fit
        return self._scout.shows_anything(fit.residual[3], fit.thermal_noise)

    def _surveyed(self) -> _Survey:
        """It is made once a round, when it is first needed, as a step may change the sky before that."""
        if self._survey is None:
            growth = self._estimate.fit.noise / self._noise_before
            release_scratch()
            is_steady = abs(growth - 1) < PENALISED.steady
            findings = self._look(ISLANDS.hysteresis if is_steady and self._was_steady else 1.0)
            # A finished model loses some of its fit in the first round, when its weights start afresh.
            is_first = self._rounds_left == ISLANDS.most_rounds
            self._survey = _Survey(findings, is_steady, has_diverged=growth > ISLANDS.diverged and not is_first)
        return self._survey

    def _look(self, margin: float) -> Findings:
        task, fit = self._task, self._estimate.fit
        signed = physical_constraint(task.stokes, task.method.constraint) is Signed
        return self._scout.look(fit.residual[0], fit.thermal_noise, self._map, task.support, signed, margin)

    def _are_faint(self, found: Findings) -> Array:
        """Which are lone peaks that are better held as points, unless that has been tried."""
        tried = self._are_near(found.pixels, self._tried)
        return (found.reaches == 0) & ~tried & (found.heights < ISLANDS.faint * self._estimate.fit.thermal_noise)

    def _are_near(self, pixels: Array, others: Array) -> Array:
        return (np.abs(pixels[:, None] - others).max(axis=-1) < 2 * self.beam_width).any(axis=1)

    def _extend(self, found: Findings, is_steady: bool) -> None:
        """Give islands to the model, and to what has been found and has not become a point."""
        heights = np.abs(self._estimate.fit.residual[0, *found.pixels.T])
        remains = (heights >= found.heights / 2) & ~found.held
        is_worthy = (found.reaches > 0) | self._are_bright(found, heights, is_steady) | ~self._has_points
        must_wait = self._may_be_points(found) | self._may_be_sidelobes(found, is_steady)
        self._seen = found.pixels
        self._has_pending = bool((remains & is_worthy & must_wait).any())
        wanted = remains & is_worthy & ~must_wait
        model = self._bright_pixels()
        self._map.cover(
            np.vstack([model, found.pixels[wanted]]), np.append(np.zeros(len(model)), found.reaches[wanted])
        )

    @property
    def _has_points(self) -> np.bool_:
        """Whether peaks can become points. Those stay as they are while anything is projected out."""
        return np.bool_(self._task.method.points and not self._estimate.data.nuisance)

    def _are_bright(self, found: Findings, heights: Array, is_steady: bool) -> Array:
        """A faint lone peak is left to the search for points for as long as the noise falls."""
        return (heights > ISLANDS.faint * self._estimate.fit.noise) | (is_steady & ~self._are_faint(found))

    def _may_be_points(self, found: Findings) -> Array:
        """A search leaves a new point's neighbours for the next one, so a lone peak waits for a round.

        A blend looks wide. Where its island would be large, it waits for as long as the search finds more.
        """
        is_new = (found.reaches == 0) & ~self._are_near(found.pixels, self._seen)
        reach = ISLANDS.blend * self.beam_width
        is_finding_more = len(self._estimate.sky.points) > ISLANDS.more_points * len(self._points)
        return self._has_points & (is_new | ((found.reaches < reach) & (is_finding_more and self._is_large(reach))))

    def _is_large(self, reaches: Array | float) -> Array:
        return np.asarray((2 * reaches) ** 2 > ISLANDS.large * self._estimate.data.grid.size)

    def _may_be_sidelobes(self, found: Findings, is_steady: bool) -> Array:
        """Those of what is not yet fitted pass for wide emission, and a large island is there for good."""
        is_settled = is_steady and self._change <= ISLANDS.settled
        return self._is_large(found.reaches) & (found.shares <= ISLANDS.leading) & (not is_settled)

    def _bright_pixels(self) -> Array:
        """(place, 2): the model's, but for the haze in its islands."""
        image, noise = self._estimate.sky.image, self._estimate.fit.noise
        in_model = np.asarray(image.any(axis=0))
        for window in self._map.windows:
            sizes = np.abs(image[0, *window])
            in_model[window] = sizes > max(ISLANDS.bright * noise / self._scout.beam_pixels, ISLANDS.haze * sizes.max())
        return np.column_stack(indices_of(in_model))
