"""Choosing among the terms that vary with direction, and keeping those that are taken fitted."""

import logging
from collections import Counter
from collections.abc import Iterator

import numpy as np

from casapurify.calibration.directions.equations import BrightSky
from casapurify.calibration.directions.fit import TermFit, fit_term
from casapurify.calibration.request import Calibration
from casapurify.core.arrays import Array
from casapurify.imaging.state import State
from casapurify.jones.directions.effects import Effects
from casapurify.jones.directions.ionosphere import Screen
from casapurify.jones.directions.light_curves import LightCurves
from casapurify.jones.directions.pointing import Pointing
from casapurify.jones.directions.source_gains import SourceGains
from casapurify.jones.directions.term import DirectionTerm
from casapurify.steps.directions.curves import CurveSolver, Needed
from casapurify.steps.directions.renewal import DepartureRenewal
from casapurify.steps.directions.trials import Trials

log = logging.getLogger(__name__)

# Twice the logarithm of the Bayes factor that a term needs, with a little more for each of its values.
_DECISIVE = 50.0
_FOR_EACH_VALUE = 0.05
# An unfinished sky gives that too, so a term must also explain this share of what χ² has beyond the noise, and a
# finished one the second.
_LEAST_SHARES = (0.35, 0.1)
# A term is fitted to so many of the brightest parts, and to fewer if they would have more samples than this in all.
_PARTS = (6, 32)
_MOST_SAMPLES = 6e7
_MOST_PEELED = 4
_MOST_STEPS = 5
# In fringes of the longest baseline: the points within this radius share peeled gains.
_PEELED_RADIUS = 2.0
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
        self.trials = Trials(state, choices.interval or 0.0)
        self._dropped: Counter[str] = Counter()

    @property
    def terms(self) -> list[DirectionTerm]:
        return [*self._priors, *filter(None, [self._curves])]

    def remarks(self) -> list[str]:
        """On the terms that the user has named in vain."""
        solved = {term.name for term in self.terms}
        reasons = {}
        if self.effects.beams is None:
            reasons["pointing"] = "that needs pb as a model or as a Jones beam, and the dishes' angles"
        if len(self.trials.present) < _FEWEST_STATIONS:
            reasons |= dict.fromkeys(("pointing", "ionosphere", "peeling"), f"that needs {_FEWEST_STATIONS} stations")
        return [
            f"The term {name} stayed off, because {reasons.get(name, 'the data show no sign of it')}."
            for name in self._choices.by_direction * (self._choices.selfcal != "auto")
            if name not in solved
        ]

    def refit(self, state: State, renewal: DepartureRenewal, *, free_gains: bool, slight: float) -> bool:
        """Returns whether the terms have changed, which they do not for a `slight` gain in χ²."""
        before, change = (self.effects, self._priors), 0.0
        if self._priors and (bright := self._brightest(state, renewal)):
            for term, prior in self._priors.items():
                fit = self._fitted(state, bright, term, free_gains=free_gains, steps=_MOST_STEPS, prior=prior)
                self._replace(term, fit if fit.evidence > _DECISIVE else None)
                change += abs(fit.explained) if fit.evidence > _DECISIVE else np.inf
        if change > slight:
            return True
        # The light curves need a residual that is up to date.
        self.effects, self._priors = before
        curves, change = self._curve_solver(state, renewal).refitted()
        if change > slight:
            self._use_curves(curves)
        return change > slight

    def choose(
        self, state: State, renewal: DepartureRenewal, *, is_finished: bool, has_gains: bool, is_noisy: bool
    ) -> bool:
        """Take up the term with the most evidence, if any has enough. Unless it `is_noisy`, only curves are tried."""
        share = _LEAST_SHARES[is_finished] * (self._choices.selfcal == "auto" or not is_finished)
        candidates = list(self._candidates(state, renewal)) if is_noisy else []
        best = None
        if candidates and (bright := self._brightest(state, renewal)):
            fits: list[TermFit] = []
            for term in candidates:
                # Free gains are only for what no model of the cause explains.
                if isinstance(term, SourceGains) and any(
                    self._convinces(fit, share) and fit.explained > fit.excess / 2 for fit in fits
                ):
                    break
                fits.append(self._fitted(state, bright, term, free_gains=True, steps=1))
            best = max((fit for fit in fits if self._convinces(fit, share)), key=lambda fit: fit.evidence, default=None)
        if "lightcurves" in self._choices.by_direction:
            needed = Needed(share, best.explained if best else 0.0)
            if curves := self._curve_solver(state, renewal).with_further(needed):
                self._use_curves(curves)
                return True
        if not (best and bright):
            return False
        log.info("Solving for the term %s", best.term.name)
        # The trial's values hold only with its free gains, so the fit starts again.
        start = candidates[fits.index(best)]
        self._replace(None, self._fitted(state, bright, start, free_gains=has_gains, steps=_MOST_STEPS))
        return True

    def _fitted(
        self,
        state: State,
        bright: BrightSky,
        term: DirectionTerm,
        *,
        free_gains: bool,
        steps: int,
        prior: Array | None = None,
    ) -> TermFit:
        effects = self.effects if term in self._priors else self.effects.with_term(term)
        thermal = self.trials.thermal(state)
        fit = fit_term(bright, effects, term, thermal=thermal, free_gains=free_gains, steps=steps, prior=prior)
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
        if len(self.trials.present) < _FEWEST_STATIONS:
            return
        data, times, beams = state.data, self.trials.times, self.effects.beams
        wanted = set(self._choices.by_direction) - ({term.name for term in self.effects.terms} - {"peeling"})
        wanted -= {name for name, count in self._dropped.items() if count >= _MOST_DROPS}
        by_station = np.zeros((len(times), 2 * self.trials.stations))
        if "pointing" in wanted and beams:
            yield Pointing(times=times, values=by_station, step=0.02 * beams.half_width(data.statistics.frequency))
        observation = state.store.observation
        heights = np.linalg.norm([observation.stations[number].position for number in self.trials.present], axis=1)
        if "ionosphere" in wanted and not observation.is_vlbi and (np.clip(heights, *_ON_EARTH) == heights).all():
            reach = max(data.grid.half_width, float(np.abs(state.sky.points.places).max(initial=0)))
            yield Screen.flat(times, observation, self.trials.present, reach=reach, frequency=data.statistics.frequency)
        radius = _PEELED_RADIUS * self.trials.fringe
        taken = [term.place for term in self._priors if isinstance(term, SourceGains)]
        points = sorted(renewal.divider(state).points(state.sky), key=lambda part: -part.brightness)
        for part in points[:_MOST_PEELED] if "peeling" in wanted and len(points) > 1 else ():
            if all(np.linalg.norm(part.place - place) > radius for place in taken):
                taken.append(part.place)
                yield SourceGains(times=times, values=by_station, place=part.place, radius=radius)

    def _brightest(self, state: State, renewal: DepartureRenewal) -> BrightSky | None:
        divider, data = renewal.divider(state), state.data
        count = int(np.clip(_MOST_SAMPLES / data.statistics.counts[0], *_PARTS))
        spacing = min(self.effects.scale(data.statistics.frequency) / 2, data.grid.half_width / 4)
        parts = [*divider.points(state.sky), *divider.nodes(state.sky, spacing, 3 * state.noise)]
        parts = sorted(parts, key=lambda part: -part.brightness)[:count]
        return self.trials.bright(state, divider, parts, self.effects) if parts else None

    def _curve_solver(self, state: State, renewal: DepartureRenewal) -> CurveSolver:
        return CurveSolver(state, self.trials, renewal.divider(state), self.effects, self._curves)

    def _use_curves(self, curves: LightCurves | None) -> None:
        self.effects, self._curves = self.effects.with_term(curves, self._curves), curves
