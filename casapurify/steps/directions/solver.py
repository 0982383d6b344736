"""Choosing among the terms that vary with direction, and keeping those that are taken fitted."""

import logging
from collections import Counter
from collections.abc import Iterator

import numpy as np

from casapurify.calibration.directions.equations import BrightSky
from casapurify.calibration.directions.fit import TermFit, fit_term
from casapurify.calibration.directions.variability import fit_curves, suspects
from casapurify.calibration.request import Calibration
from casapurify.core.arrays import Array
from casapurify.imaging.state import State
from casapurify.jones.directions.effects import Effects
from casapurify.jones.directions.ionosphere import Screen
from casapurify.jones.directions.light_curves import LightCurves
from casapurify.jones.directions.pointing import Pointing
from casapurify.jones.directions.source_gains import SourceGains
from casapurify.jones.directions.term import DirectionTerm, SolutionTimes
from casapurify.jones.schedule import Schedule
from casapurify.model.sky_parts import Part, directions_of
from casapurify.sky.points import Points
from casapurify.spectra.smoothing import beam_width
from casapurify.steps.directions.compact_peaks import CompactPeaks
from casapurify.steps.directions.renewal import DepartureRenewal

log = logging.getLogger(__name__)

# Twice the logarithm of the Bayes factor that a term needs, with a little more for each of its values.
_DECISIVE = 50.0
_FOR_EACH_VALUE = 0.05
# An unfinished sky gives that too, so a term must also explain this share of what χ² has beyond the noise, and a
# finished one the second.
_LEAST_SHARES = (0.35, 0.1)
# The excess is too small to be measured while it is below this share of χ².
_SLIGHT_EXCESS = 0.02
# A term is fitted to so many of the brightest parts, and to fewer if they would have more samples than this in all.
_PARTS = (6, 32)
_MOST_SAMPLES = 6e7
_MOST_PEELED = 4
_MOST_STEPS = 5
# In fringes of the longest baseline: the points within the first radius share peeled gains, and those within the second
# a light curve.
_PEELED_RADIUS = 2.0
_CURVE_RADIUS = 0.25
# In σ: a compact peak of the pixels may be a point that varies, if it is this bright.
_FAINTEST_PEAK = 6.0
_FEWEST_STATIONS = 5
# A term that has been dropped so often is not tried again.
_MOST_DROPS = 2
# In metres: stations that are further than this from the Earth's surface cannot be given pierce points.
_ON_EARTH = (6.3e6, 6.4e6)


class DirectionSolver:
    """`effects` are the known ones with all that has been solved. χ² is in units of the thermal variance."""

    def __init__(self, state: State, known: Effects, choices: Calibration) -> None:
        self.effects = known
        self._choices = choices
        self._priors: dict[DirectionTerm, Array | None] = {}
        """Each solved term but the light curves, with its prior in time."""
        self._curves: LightCurves | None = None
        schedule = Schedule.of(state.store.observation, state.store.correlations)
        self._times = SolutionTimes.of(schedule, choices.interval or 0.0)
        self._present = np.unique(np.concatenate([window.station for window in schedule.windows.values()]))
        self._stations = len(schedule.station_names)
        self._fringe = 1 / state.data.statistics.longest.distance
        self._thermal: float | None = None
        self._dropped: Counter[str] = Counter()

    @property
    def terms(self) -> list[DirectionTerm]:
        return [*self._priors, *filter(None, [self._curves])]

    def remarks(self) -> list[str]:
        """On the terms that the user has named in vain."""
        solved = {term.name for term in self.terms}
        reasons = (
            {"pointing": "that needs pb as a model or as a Jones beam, and the dishes' angles"}
            if self.effects.beams is None
            else {}
        )
        return [
            f"The term {name} stayed off, because {reasons.get(name, 'the data show no sign of it')}."
            for name in self._choices.by_direction * (self._choices.selfcal != "auto")
            if name not in solved
        ]

    def thermal(self, state: State) -> float:
        if self._thermal is None:
            self._thermal = state.thermal_noise().of_sample
        return self._thermal

    def excess_share(self, state: State) -> float:
        """That of χ² over the noise's. The noise is measured again, as faults now gone may have raised it."""
        self._thermal = None
        return state.fit.chi2 * state.data.weight / state.fit.freedom / self.thermal(state) - 1

    def refit(self, state: State, renewal: DepartureRenewal, *, free_gains: bool, slight: float) -> bool:
        """Returns whether the terms have changed, which they do not for a `slight` gain in χ²."""
        before, change = (self.effects, self._priors, self._curves), 0.0
        if self._priors and (parts := self._brightest(state, renewal)):
            bright, thermal = self._bright(state, renewal, parts), self.thermal(state)
            for term, prior in self._priors.items():
                fit = fit_term(
                    bright, self.effects, term, thermal=thermal, free_gains=free_gains, steps=_MOST_STEPS, prior=prior
                )
                log.debug(
                    "%s: evidence %.0f, explained %.0f of %.0f", term.name, fit.evidence, fit.explained, fit.excess
                )
                self._replace(term, fit if fit.evidence > _DECISIVE else None)
                change += abs(fit.explained) if fit.evidence > _DECISIVE else np.inf
        if change <= slight:
            # The light curves need a residual that is up to date.
            self.effects, self._priors, self._curves = before
            change = self._fit_curves(state, renewal, np.zeros((0, 2)), None)
        if change <= slight:
            self.effects, self._priors, self._curves = before
        return change > slight

    def choose(
        self, state: State, renewal: DepartureRenewal, *, is_finished: bool, has_gains: bool, is_noisy: bool
    ) -> bool:
        """Take up the term with the most evidence, if any has enough. Unless it `is_noisy`, only curves are tried."""
        share = _LEAST_SHARES[is_finished] * (self._choices.selfcal == "auto" or not is_finished)
        candidates = list(self._candidates(state, renewal)) if is_noisy else []
        best = None
        if candidates and (parts := self._brightest(state, renewal)):
            bright = self._bright(state, renewal, parts)
            fits: list[TermFit] = []
            for term in candidates:
                # Free gains are only for what no model of the cause explains.
                if isinstance(term, SourceGains) and any(
                    self._convinces(fit, share) and fit.explained > fit.excess / 2 for fit in fits
                ):
                    break
                fits.append(self._tried(state, bright, term, free_gains=True, steps=1))
            best = max((fit for fit in fits if self._convinces(fit, share)), key=lambda fit: fit.evidence, default=None)
        least = best.explained if best else 0.0
        if "lightcurves" in self._choices.by_direction and self._try_curves(state, renewal, (share, least)):
            return True
        if best is None:
            return False
        log.info("Solving for the term %s", best.term.name)
        # The trial's values hold only with its free gains, so the fit starts again.
        start = candidates[fits.index(best)]
        self._replace(None, self._tried(state, bright, start, free_gains=has_gains, steps=_MOST_STEPS))
        return True

    def _tried(self, state: State, bright: BrightSky, term: DirectionTerm, *, free_gains: bool, steps: int) -> TermFit:
        effects = self.effects.with_term(term)
        fit = fit_term(bright, effects, term, thermal=self.thermal(state), free_gains=free_gains, steps=steps)
        log.debug("%s: evidence %.0f, explained %.0f of %.0f", term.name, fit.evidence, fit.explained, fit.excess)
        return fit

    def _convinces(self, fit: TermFit, share: float) -> bool:
        return fit.evidence > _DECISIVE + _FOR_EACH_VALUE * fit.term.values.size and fit.explained > share * fit.excess

    def _replace(self, old: DirectionTerm | None, fit: TermFit | None) -> None:
        self.effects = self.effects.with_term(fit.term if fit else None, old)
        self._priors = {term: prior for term, prior in self._priors.items() if term is not old}
        if fit:
            self._priors[fit.term] = fit.prior
        elif old:
            self._dropped[old.name] += 1

    def _candidates(self, state: State, renewal: DepartureRenewal) -> Iterator[DirectionTerm]:
        if len(self._present) < _FEWEST_STATIONS:
            return
        data, times, beams = state.data, self._times, self.effects.beams
        wanted = set(self._choices.by_direction) - ({term.name for term in self.effects.terms} - {"peeling"})
        wanted -= {name for name, count in self._dropped.items() if count >= _MOST_DROPS}
        by_station = np.zeros((len(times), 2 * self._stations))
        if "pointing" in wanted and beams:
            yield Pointing(times=times, values=by_station, step=0.02 * beams.half_width(data.statistics.frequency))
        observation = state.store.observation
        heights = np.linalg.norm([observation.stations[number].position for number in self._present], axis=1)
        if "ionosphere" in wanted and not observation.is_vlbi and (np.clip(heights, *_ON_EARTH) == heights).all():
            reach = max(data.grid.half_width, float(np.abs(state.sky.points.places).max(initial=0)))
            yield Screen.flat(times, observation, self._present, reach=reach, frequency=data.statistics.frequency)
        radius = _PEELED_RADIUS * self._fringe
        taken = [term.place for term in self._priors if isinstance(term, SourceGains)]
        points = sorted(renewal.divider(state).points(state.sky), key=lambda part: -part.brightness)
        for part in points[:_MOST_PEELED] if "peeling" in wanted and len(points) > 1 else ():
            if all(np.linalg.norm(part.place - place) > radius for place in taken):
                taken.append(part.place)
                yield SourceGains(times=times, values=by_station, place=part.place, radius=radius)

    def _brightest(self, state: State, renewal: DepartureRenewal) -> list[Part]:
        divider, data = renewal.divider(state), state.data
        count = int(np.clip(_MOST_SAMPLES / data.statistics.counts[0], *_PARTS))
        spacing = min(self.effects.scale(data.statistics.frequency) / 2, data.grid.half_width / 4)
        parts = [*divider.points(state.sky), *divider.nodes(state.sky, spacing, 3 * state.noise)]
        return sorted(parts, key=lambda part: -part.brightness)[:count]

    def _bright(self, state: State, renewal: DepartureRenewal, parts: list[Part]) -> BrightSky:
        residuals = state.data.residuals(state.sky, rough=True)
        spectra = state.sky.spectra
        return BrightSky(
            residuals,
            parts,
            self.effects,
            divider=renewal.divider(state),
            times=self._times,
            stations=self._stations,
            frequency=state.data.statistics.frequency,
            are_power_laws=bool(spectra and spectra.band.terms == 2),
        )

    def _try_curves(self, state: State, renewal: DepartureRenewal, needed: tuple[float, float]) -> bool:
        """Take up new ones, if they would explain the `needed` share of the excess and that χ²."""
        sky, fit, data = state.sky, state.fit, state.data
        brightness = renewal.divider(state).brightness(sky.image[0])
        peaks = CompactPeaks(sky, data.grid, brightness, least=_FAINTEST_PEAK * fit.noise, width=beam_width(data))
        points = Points.joined([sky.points, peaks.points])
        if not len(points) or len(self._times) < 2:
            return False
        places = suspects(data, data.residuals(sky, rough=True), points, self._times)
        with_peaks = peaks.made_points(places)
        state.update(with_peaks, fit if with_peaks is sky else None)
        is_taken = self._fit_curves(state, renewal, places, needed) > 0
        if is_taken and self._curves:
            state.use_sky(peaks.made_points(self._curves.places))
        else:
            state.update(sky, fit)
        return is_taken

    def _fit_curves(
        self, state: State, renewal: DepartureRenewal, new: Array, needed: tuple[float, float] | None
    ) -> float:
        """The present ones, and any at some `new` places. Returns the χ² of the change."""
        old, times = self._curves, self._times
        places, radius = old.places if old else np.zeros((0, 2)), _CURVE_RADIUS * self._fringe
        for place in new:
            if np.linalg.norm(places - place, axis=1).min(initial=np.inf) > radius:
                places = np.vstack([places, place])
        if not len(places) or (needed and old and len(places) == len(old.places)):
            return 0.0
        values = np.zeros((len(times), len(places)))
        if old:
            values[:, : len(old.places)] = old.values
        term = LightCurves(times=times, values=values, places=places, radius=radius, errors=values)
        points = renewal.divider(state).points(state.sky)
        parts = [part for part, varies in zip(points, term.reaches(directions_of(points)), strict=True) if varies]
        if not parts:
            self.effects, self._curves = self.effects.with_term(None, old), None
            return np.inf
        effects = self.effects.with_term(term, old)
        fit = fit_curves(self._bright(state, renewal, parts), effects, term, thermal=self.thermal(state))
        count, before = (len(each.places) if each else 0 for each in (fit.term, old))
        log.debug("lightcurves: %d of %d, explained %.0f of %.0f", count, len(places), fit.explained, fit.excess)
        if needed:
            is_quiet = fit.excess < _SLIGHT_EXCESS * state.data.statistics.counts[0]
            if count <= before or fit.explained < needed[1] or not (is_quiet or fit.explained > needed[0] * fit.excess):
                return 0.0
            log.info("Solving for %d light curve%s", count, "s" * (count > 1))
        self.effects, self._curves = self.effects.with_term(fit.term, old), fit.term
        return fit.explained if count == before else np.inf
