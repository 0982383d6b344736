"""Choosing the points that get a light curve, and keeping those curves fitted."""

import logging
from typing import NamedTuple

import numpy as np

from casapurify.calibration.directions.variability import CurveFit, fit_curves, suspects
from casapurify.core.arrays import Array
from casapurify.imaging.state import State
from casapurify.jones.directions.effects import Effects
from casapurify.jones.directions.light_curves import LightCurves
from casapurify.model.sky_parts import SkyDivider, directions_of
from casapurify.sky.points import Points
from casapurify.spectra.smoothing import beam_width
from casapurify.steps.directions.compact_peaks import CompactPeaks
from casapurify.steps.directions.trials import Trials

log = logging.getLogger(__name__)

# In fringes of the longest baseline: the points within this radius share a light curve.
_RADIUS = 0.25
# In σ: a compact peak of the pixels may be a point that varies, if it is this bright.
_FAINTEST_PEAK = 6.0
# The excess of χ² is too small to be measured while it is below this share of it.
_SLIGHT_EXCESS = 0.02


class Needed(NamedTuple):
    """What new curves must explain: a `share` of what χ² has beyond the noise, and at least some `chi2`."""

    share: float
    chi2: float


class CurveSolver:
    """Starts from the `old` curves, which the `effects` hold."""

    def __init__(
        self, state: State, trials: Trials, divider: SkyDivider, effects: Effects, old: LightCurves | None
    ) -> None:
        self._state = state
        self._trials = trials
        self._divider = divider
        self._effects = effects
        self._old = old
        self._places = old.places if old else np.zeros((0, 2))
        self._radius = _RADIUS * trials.fringe

    def refitted(self) -> tuple[LightCurves | None, float]:
        """The curves that the data still call for, and the χ² of the change. That is infinite if one has gone."""
        if self._old is None:
            return None, 0.0
        fit = self._fit(self._places)
        return fit.term, fit.explained if _count(fit.term) == len(self._places) else np.inf

    def with_further(self, needed: Needed) -> LightCurves | None:
        """The old curves and some new ones, or None. A peak of the pixels that gets a curve is made a point."""
        state, times = self._state, self._trials.times
        sky, fit, data = state.sky, state.fit, state.data
        brightness = self._divider.brightness(sky.image[0])
        peaks = CompactPeaks(sky, data.grid, brightness, least=_FAINTEST_PEAK * fit.noise, width=beam_width(data))
        points = Points.joined([sky.points, peaks.points])
        if not len(points) or len(times) < 2:
            return None
        suspected = suspects(data, data.residuals(sky, rough=True), points, times)
        places = self._with_new(suspected)
        if len(places) == len(self._places):
            return None
        with_peaks = peaks.made_points(suspected)
        state.update(with_peaks, fit if with_peaks is sky else None)
        found = self._fit(places)
        if not (found.term and self._convinces(found, needed)):
            state.update(sky, fit)
            return None
        count = _count(found.term)
        log.info("Solving for %d light curve%s", count, "s" * (count > 1))
        state.use_sky(peaks.made_points(found.term.places))
        return found.term

    def _with_new(self, suspected: Array) -> Array:
        places = self._places
        for place in suspected:
            if np.linalg.norm(places - place, axis=1).min(initial=np.inf) > self._radius:
                places = np.vstack([places, place])
        return places

    def _fit(self, places: Array) -> CurveFit:
        """At some places, of which the first are the old curves'."""
        state, trials, old = self._state, self._trials, self._old
        values = np.zeros((len(trials.times), len(places)))
        if old:
            values[:, : len(old.places)] = old.values
        term = LightCurves(times=trials.times, values=values, places=places, radius=self._radius, errors=values)
        points = self._divider.points(state.sky)
        parts = [part for part, varies in zip(points, term.reaches(directions_of(points)), strict=True) if varies]
        if not parts:
            return CurveFit(None, 0.0, 0.0)
        bright = trials.bright(state, self._divider, parts, self._effects)
        fit = fit_curves(bright, self._effects.with_term(term, old), term, thermal=trials.thermal(state))
        log.debug(
            "lightcurves: %d of %d, explained %.0f of %.0f", _count(fit.term), len(places), fit.explained, fit.excess
        )
        return fit

    def _convinces(self, fit: CurveFit, needed: Needed) -> bool:
        is_quiet = fit.excess < _SLIGHT_EXCESS * self._state.data.statistics.counts[0]
        explains_enough = fit.explained >= needed.chi2 and (is_quiet or fit.explained > needed.share * fit.excess)
        return _count(fit.term) > len(self._places) and explains_enough


def _count(curves: LightCurves | None) -> int:
    return len(curves.places) if curves else 0
