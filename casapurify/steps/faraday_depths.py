"""Opening further Faraday screens, and choosing each point's structure in depth, as a step of the major cycle."""

import logging
from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import Round, Step
from casapurify.points import thresholds
from casapurify.points.finder import Finder
from casapurify.sky.pixels import Pixels
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky
from casapurify.spectra.faraday import Sightlines, sharpened, trial_depths
from casapurify.spectra.point_depths import PointSpectra
from casapurify.spectra.renewal import Renewal
from casapurify.spectra.screens import DepthSurvey
from casapurify.spectra.smoothing import beam_width
from casapurify.spectra.twins import without_twins

log = logging.getLogger(__name__)

# The screens that there are get this many rounds to fit what they can. The wait grows after a look that finds nothing.
_ROUNDS = 2
_LONGER = 4
# A look also waits while a round takes this share off χ².
_STILL_FALLING = 0.3
# The points see each other's sidelobes, so they are fitted again while one has lowered its χ² by this much.
_LARGE_GAIN = 40.0
_MOST_SWEEPS = 3
# These bound the cost where the data have errors that no depth can fit.
_MOST_NEW_SCREENS = 6
_MOST_SOLVES = 3


class FaradayDepths(Step):
    """Acts only on a sky that rotates. A look costs a direct sum over the data.

    Self-calibration would take a bright point's second depth for leakage, so it asks for an `early_look` at the points.
    """

    def __init__(self, renewal: Renewal, finder: Finder | None, *, early_look: bool = False) -> None:
        self._renewal = renewal
        self._finder = finder
        self._may_look_early = early_look
        self._offered = np.zeros((0, 2))
        self._wait = _ROUNDS
        self._rounds = 0
        self._new_screens_left = _MOST_NEW_SCREENS
        self._solves_left = _MOST_SOLVES

    def after_round(self, state: State, last_round: Round) -> bool:
        if not _rotates(state.sky):
            return False
        self._rounds += 1
        points = without_twins(state.sky.points, state.data.grid, sigma=state.noise, width=last_round.beam_width)
        had_twins = points is not state.sky.points
        if had_twins or (self._may_look_early and len(points)):
            self._may_look_early = False
            with state.data.watch.stage("spectra"):
                sky, matters = self._with_structures(state, points, None, last_round.beam_width)
            return _use(state, sky, matters or had_twins)
        if self._rounds <= self._wait or _is_still_falling(state):
            return False
        matters = self._look(state, last_round.beam_width)
        self._rounds, self._wait = 0, _ROUNDS if matters else _LONGER * self._wait
        return matters

    def after_solve(self, state: State, solution: Solution) -> bool:
        if (
            state.exhausted
            or state.has_changed
            or not (_rotates(state.sky) and solution.iterated and self._solves_left)
        ):
            return False
        matters = self._look(state, beam_width(state.data))
        self._solves_left -= matters
        state.has_changed |= matters
        return matters

    def _look(self, state: State, width: float) -> bool:
        """Return whether the sky has changed by enough for the pixels to need more iterations."""
        data, spectra, sigma = state.data, state.sky.spectra, state.fit.thermal_noise
        assert spectra
        with data.watch.stage("spectra"):
            lines = Sightlines.of(data, state.sky, spectra.band, width=width, sigma=sigma, rough=True)
            sky, matters = self._with_structures(state, state.sky.points, lines.points, width)
            if not (self._new_screens_left and len(lines.lattice.places)):
                return _use(state, sky, matters)
            survey = DepthSurvey(
                spectra, lines, data.grid, self._renewal.limits(spectra.band), sigma=sigma, width=width
            )
            wants_points = self._offer(state, survey.compact, width)
            pixels = survey.rescreened(sky.pixels, for_compact=not wants_points)
        if pixels is sky.pixels:
            return _use(state, sky, matters or wants_points)
        self._new_screens_left -= 1
        self._renewal.reopen()
        return _use(state, sky.with_pixels(pixels), matters=True)

    def _with_structures(
        self, state: State, points: Points, lines: Sightlines | None, width: float
    ) -> tuple[Sky, bool]:
        """Return the sky with these points restructured, or itself, and whether that is by enough to matter."""
        data, sky = state.data, state.sky
        assert sky.spectra
        if not len(points):
            return sky, False
        limits, sigma = self._renewal.limits(sky.spectra.band), state.fit.thermal_noise

        def measured(points: Points, lines: Sightlines | None = None) -> PointSpectra:
            lines = lines or Sightlines.of_points(data.less(sky.without_points(), rough=True), points)
            return PointSpectra(data, points, lines, limits, sigma=sigma, width=width)

        spectra = measured(points, lines)
        if matters := spectra.has_wrong_loss():
            band = replace(sky.spectra.band, lossy=not sky.spectra.band.lossy)
            sky = Sky.of(Pixels(sky.image, replace(sky.spectra, band=band)), points, sky.others)
            spectra = measured(sky.points)
        points, gain = spectra.restructured()
        matters |= gain > _LARGE_GAIN
        for _ in range(_MOST_SWEEPS):
            if gain > _LARGE_GAIN:
                points, gain = measured(points).restructured()
        return (sky if points is sky.points else sky.with_points(points)), matters

    def _offer(self, state: State, places: Array, width: float) -> bool:
        """Have points made of some compact sources, which is cheaper than a screen. Return whether any is new."""
        finder, spectra = self._finder, state.sky.spectra
        assert spectra
        if not (finder and len(new := places[finder.coverage.count_near(places, self._offered, thresholds.CORE) == 0])):
            return False
        depths = trial_depths(spectra.band, self._renewal.limits(spectra.band))
        finder.insist_on(sharpened(state.data.less(state.sky, rough=True), spectra.band, new, depths, width))
        self._offered = np.vstack([self._offered, new])
        return True


def _use(state: State, sky: Sky, matters: bool) -> bool:
    if sky.spectra and len(sky.image) != len(state.sky.image):
        log.info("The extended emission has %d Faraday screens", len(sky.spectra.screens))
        state.progress.forget_weights()
    if sky is not state.sky:
        state.use_sky(sky)
    return matters


def _is_still_falling(state: State) -> bool:
    """Asking for the fit may cost a pass, which a later step's change of the sky would waste."""
    return state.chi2_reduced < (1 - _STILL_FALLING) * state.progress.history[-1]["chi2_reduced"]


def _rotates(sky: Sky) -> bool:
    return bool(sky.spectra and sky.spectra.band.rotating and not sky.is_empty)
