"""Opening further Faraday screens, and choosing each point's structure in depth, as a step of the major cycle."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from casapurify.core.arrays import Array
from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import Round, Step
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.points import thresholds
from casapurify.points.finder import Finder
from casapurify.sky.pixels import Pixels
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky
from casapurify.spectra.faraday import Sightlines
from casapurify.spectra.point_depths import PointSpectra
from casapurify.spectra.renewal import Renewal
from casapurify.spectra.screens import DepthSurvey
from casapurify.spectra.smoothing import beam_width

log = logging.getLogger(__name__)

# The screens that there are get this many rounds to fit what they can. The wait grows after a look that finds nothing.
_ROUNDS = 2
_LONGER = 4
# A look also waits while a round takes this share off χ².
_STILL_FALLING = 0.3
# The points see each other's sidelobes, so they are fitted again while one has lowered its χ² by this much.
_LARGE_GAIN = 40.0
_MOST_SWEEPS = 4
# These bound the cost where the data have errors that no depth can fit.
_MOST_NEW_SCREENS = 6
_MOST_SOLVES = 3


class FaradayDepths(Step):
    """Acts only on a sky that rotates. A look costs a direct sum over the data."""

    def __init__(self, renewal: Renewal, finder: Finder | None) -> None:
        self._finder = finder
        self._offered = np.zeros((0, 2))
        self._renewal = renewal
        self._wait = _ROUNDS
        self._rounds = 0
        self._chi2 = 0.0
        self._new_screens_left = _MOST_NEW_SCREENS
        self._solves_left = _MOST_SOLVES

    def after_round(self, state: State, last_round: Round) -> bool:
        if not _rotates(state.sky):
            return False
        self._rounds += 1
        before, self._chi2 = self._chi2, state.fit.chi2
        if self._rounds <= self._wait or self._chi2 < (1 - _STILL_FALLING) * before:
            return False
        matters = self._look(state, last_round.beam_width)
        self._rounds, self._wait = 0, _ROUNDS if matters else _LONGER * self._wait
        return matters

    def after_solve(self, state: State, solution: Solution) -> bool:
        if (
            not (_rotates(state.sky) and solution.iterated and self._solves_left)
            or state.exhausted
            or state.has_changed
        ):
            return False
        matters = self._look(state, beam_width(state.data))
        self._solves_left -= matters
        state.has_changed |= matters
        return matters

    def _look(self, state: State, width: float) -> bool:
        """Return whether the sky has changed by enough for the pixels to need more iterations."""
        data, old = state.data, state.sky
        assert old.spectra
        band, sigma = old.spectra.band, state.fit.thermal_noise
        limits = self._renewal.limits(band)
        with data.watch.stage("spectra"):
            lines = Sightlines.of(data, old, band, width=width, sigma=sigma, rough=True)
            measure = partial(PointSpectra, data, limits=limits, sigma=sigma, width=width)
            sky, gain = _with_structures(data, old, lines.points, measure) if len(old.points) else (old, 0.0)
            wants_points = False
            if self._new_screens_left and len(lines.lattice.places):
                survey = DepthSurvey(old.spectra, lines, data.grid, limits, sigma=sigma, width=width)
                wants_points = self._offer(survey.compact)
                log.debug(
                    "survey %.0f %s %s %s",
                    survey._highest,
                    np.isfinite(survey._peaks).sum(axis=1),
                    data.grid.pixels_of(survey.compact),
                    [
                        (
                            *data.grid.pixels_of(lines.lattice.places[n]).astype(int).tolist(),
                            int(survey._unfitted[n]),
                            int(survey._is_full[n]),
                        )
                        for n in np.argsort(-survey._unfitted)[:8]
                    ]
                    + [np.count_nonzero(survey._unfitted)],
                )  # XX
                pixels = survey.rescreened(sky.pixels, for_compact=not wants_points)
                if pixels is not sky.pixels:
                    sky = sky.with_pixels(pixels)
                    self._new_screens_left -= 1
                    self._renewal.reopen()
        if sky is old:
            return wants_points
        assert sky.spectra
        log.debug("look %s %s %s", sky.spectra is not old.spectra, sky.spectra.band.lossy, gain)  # XX
        if len(sky.image) != len(old.image):
            log.info("Faraday screens in the extended emission: %d", len(sky.spectra.screens))
            state.progress.forget_weights()
        state.use_sky(sky)
        return wants_points or sky.spectra is not old.spectra or gain > _LARGE_GAIN

    def _offer(self, places: Array) -> bool:
        """Have points made of some compact sources, which is cheaper than a screen. Return whether any is new."""
        if self._finder is None:
            return False
        new = places[self._finder.coverage.count_near(places, self._offered, thresholds.CORE) == 0]
        if len(new):
            self._finder.insist_on(new)
            self._offered = np.vstack([self._offered, new])
        return len(new) > 0


def _with_structures(
    data: VisibilityTerm, sky: Sky, lines: Sightlines, measure: Callable[[Points, Sightlines], PointSpectra]
) -> tuple[Sky, float]:
    """Return the sky with new points, or itself, and the most that any has lowered its χ² at once."""
    assert sky.spectra
    if measure(sky.points, lines).has_wrong_loss():
        band = replace(lines.band, lossy=not lines.band.lossy)
        sky = sky.with_pixels(Pixels(sky.image, replace(sky.spectra, band=band)))
    points, most = sky.points, 0.0
    for sweep in range(_MOST_SWEEPS):
        if sweep or lines.band is not points.band:
            lines = Sightlines.of_points(data.less(sky.without_points(), rough=True), points)
        points, gain = measure(points, lines).restructured()
        most = max(most, gain)
        if gain < _LARGE_GAIN:
            break
    return (sky if points is sky.points else sky.with_points(points)), most


def _rotates(sky: Sky) -> bool:
    return bool(sky.spectra and sky.spectra.band.rotating and not sky.is_empty)
