"""Leakage and gains, as a step of the major cycle."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from casapurify.calibration.equations import Equations, Freedom
from casapurify.calibration.gain_trials import GainTrials
from casapurify.calibration.leakage import Leakage
from casapurify.calibration.request import Calibration, Effects
from casapurify.errors import DataError
from casapurify.imaging.major_cycle import State, Step
from casapurify.imaging.method import Solution
from casapurify.imaging.solve import Task, choose_normal
from casapurify.likelihood.likelihood import Likelihood, Nuisance
from casapurify.likelihood.visibility_store import VisibilityStore
from casapurify.optim.operators.lowrank import KERNEL_ACCURACY
from casapurify.sky.model import Sky
from casapurify.sky.points import Points
from casapurify.steps.gain_start import GainStart
from casapurify.steps.leakage_posterior import LeakageSystem, few_beam_posterior, many_beam_errors

log = logging.getLogger(__name__)

_MOST_ROUNDS, _MOST_STEPS, _REFINEMENTS = 12, 12, 2
# An rms change of the parameters, as fractions or radians, below which they have settled.
_SETTLED = 2e-3
# Beside a bright source far smaller changes show. Rounds go on while one takes this share off χ².
_LEAST_GAIN = 2e-3
# The interval is chosen again as the sky improves, in this many rounds.
_CHOOSING_ROUNDS = 4
_FLUX_TOLERANCE, _MOST_SCALINGS = 5e-3, 4
# Parameters are projected out of the image's problem while their images hold at most this many pixels.
_MOST_MODE_PIXELS, _MOST_MODES = 6e7, 1500
# Effects trade against the sky's place and its brightest points' fluxes, which are free while they are fitted.
# The prior keeps those changes, as radians or fractions, within the reach of a linear model.
_FREE_POINTS, _FREE_SPREAD = 3, 0.3


class SelfCalibration(Step):
    """Gauss–Newton steps on the effects at a fixed sky, and images with the effects' next step projected out.

    The projection keeps each image's problem convex, and stops the image from absorbing what the effects
    can explain, which is what makes plain alternation stall on a sparse array.
    """

    def __init__(
        self,
        store: VisibilityStore,
        effects: Effects,
        task: Task,
        likelihood: Callable[[], Likelihood],
        choices: Calibration,
    ) -> None:
        """`likelihood` gives the data term under the effects as they stand."""
        self._store, self._effects, self._make_likelihood, self._choices = store, effects, likelihood, choices
        self._task, self._rough = task, task.with_method(epsilon=None, for_calibration=True)
        self._equations = Equations(store, effects.linearised, task.stokes)
        self._start = effects.gains and GainStart(store, effects, effects.gains, choices.interval is None, task.stokes)
        self._rounds, self._settled, self._done, self._few_beams = 0, False, False, False
        self._scalings, self._seeded = 0, False

    @property
    def settled(self) -> bool:
        return self._settled

    @property
    def _trusts_start(self) -> bool:
        """With few stations and few beams, a closure image's smooth prior has settled what the gains trade against.

        A sparse image would wander off with them, so they are not projected out.
        """
        return bool(self._few_beams and self._start and self._start.is_loose)

    def begin(self, state: State) -> None:
        likelihood, sky = state.likelihood, state.sky
        self._few_beams = choose_normal(likelihood, self._task.method) == "lowrank"
        with likelihood.watch.stage("calibration"):
            self._fit_hands(likelihood, sky)
            if self._start and not sky.is_empty:
                self._start.from_sky(likelihood, sky)
            elif self._start and self._few_beams:
                # With so few measurements, some image fits any phases.
                self._seed(state, self._start.from_closures(likelihood))
        state.use_data(self._make_likelihood())
        # The first gains are solved against a start model as it is.
        state.task = self._rough if state.sky.is_empty else self._rough.with_method(niter=0)

    def refine(self, state: State, solution: Solution) -> bool:
        # The effects would bend to fit what another step has just taken out, so the sky catches up first.
        if state.has_changed(solution):
            return False
        if self._done:
            return self._scale_to_flux(state)
        with state.likelihood.watch.stage("calibration"):
            if self._starts_again(state):
                return True
            if state.sky.is_empty:
                raise DataError(
                    "Nothing is detected to calibrate on. Give a startmodel, or leave out selfcal and leakage."
                )
            renewed = self._choose_interval(state)
            change, gain, variance = self._fit_effects(state.likelihood, solution)
            change = max(change, self._fit_hands(state.likelihood, state.sky) / 4)
            log.info("Calibration round %d: the solutions moved by %.2g", self._rounds, change)
            self._settled = self._rounds > 0 and change < _SETTLED and not renewed
            self._done = (self._settled and gain < _LEAST_GAIN) or self._rounds == _MOST_ROUNDS or state.exhausted
            likelihood = self._make_likelihood()
            if self._done and self._effects.leakage:
                likelihood = self._refine(self._effects.leakage, likelihood.under(solution.sky.spectra), solution)
        self._rounds += 1
        # With few stations, pixels beside the points that explain the closures would only follow the gains' errors.
        points_alone = self._seeded and self._trusts_start and len(state.sky.points)
        state.task = self._task if self._done else self._rough.with_method(niter=0) if points_alone else self._rough
        state.nuisance = lambda likelihood, sky: None if self._done else self._nuisance(likelihood, sky, variance)
        state.use_data(likelihood)
        return True

    def _scale_to_flux(self, state: State) -> bool:
        """Gains leave the scale free, so it is set last."""
        sky, gains, wanted = state.sky, self._effects.gains, self._choices.flux
        flux = sky.flux(state.likelihood.grid)
        if (
            not (gains and wanted and flux > 0)
            or abs(wanted / flux - 1) < _FLUX_TOLERANCE
            or self._scalings == _MOST_SCALINGS
        ):
            return False
        factor, progress = wanted / flux, state.progress
        gains.scale_sky(factor)
        state.use_data(self._make_likelihood())
        # The problem is the same but for its scale, so the solve goes on where it was.
        state.progress = replace(progress, delta=None if progress.delta is None else progress.delta * factor)
        state.use_sky(
            replace(
                sky, pixels=sky.pixels * np.float32(factor), points=sky.points.with_fluxes(sky.points.fluxes * factor)
            ),
            None,
        )
        self._scalings += 1
        return True

    def _starts_again(self, state: State) -> bool:
        """In a field of many beams, the first image shows whether the phases were any use."""
        start, likelihood = self._start, state.likelihood
        # A mosaic's closure quantities belong to no one image.
        if likelihood.beams and likelihood.beams.is_mosaic:
            return False
        if not start or start.tried or self._rounds or not start.has_failed(likelihood, state.sky):
            return False
        points = start.from_closures(likelihood)
        if start.started:
            self._seed(state, points)
            state.use_data(self._make_likelihood())
        return start.started

    def _seed(self, state: State, points: Points) -> None:
        """Begin with these alone. Among few beams, the pixels would smear them and the gains would follow."""
        sky, grid, support = state.sky, state.likelihood.grid, self._task.support
        allowed = grid.contains(points.places) & (support is None or support[grid.nearest(points.places)])
        points = points[allowed & bool(self._task.finder and not sky.spectra)]
        self._seeded = bool(len(points))
        fluxes = np.pad(points.fluxes, ((0, len(sky.pixels) - 1), (0, 0)))
        state.use_sky(Sky(0 * sky.pixels, points.with_fluxes(fluxes), sky.spectra), None)

    def _fit_hands(self, likelihood: Likelihood, sky: Sky) -> float:
        if not self._effects.hands:
            return 0.0
        stokes = self._task.stokes
        model = partial(likelihood.predict, sky=sky, stokes=stokes) if "V" in stokes and not sky.is_empty else None
        return self._effects.hands.solve(self._store.corrected(), model, likelihood.ranks)

    def _choose_interval(self, state: State) -> bool:
        """Whether it has changed."""
        gains, started = self._effects.gains, bool(self._start and self._start.started)
        if not (gains and self._choices.interval is None and self._rounds < _CHOOSING_ROUNDS):
            return False
        trials = GainTrials(self._store, state.likelihood, state.sky, self._task.stokes, calibrated=started)
        interval = trials.best(gains.amplitudes).interval
        # Arbitrary phases cannot be joined, and trials on top of them show only whether shorter intervals pay.
        interval = min(interval, gains.interval) if started else interval
        if (changed := interval != gains.interval) or not self._rounds:
            log.info("Chose solint: %s", interval)
        if changed:
            gains.use_interval(interval, keep=started, settled=self._trusts_start)
        return changed

    def _fit_effects(self, likelihood: Likelihood, solution: Solution) -> tuple[float, float, float]:
        """The rms change of the parameters, the share of χ² that it takes off, and the variance that is left."""
        equations, sky, variance = self._equations, solution.sky, solution.variance
        start, freedom, misfits = equations.values, self._freedom(sky), []
        for _ in range(_MOST_STEPS):
            hessian, gradient, chi2 = equations.normal(likelihood, sky, sky, freedom)
            variance = min(variance, max(chi2 / likelihood.freedom, 1e-12 * solution.variance))
            precision = variance / np.append(equations.spreads, np.full(len(freedom), _FREE_SPREAD)) ** 2
            pull = gradient - precision * np.pad(equations.values, (0, len(freedom)))
            step = spsolve((hessian + sparse.diags(precision)).tocsc(), pull)
            misfits += [chi2, chi2 - step @ pull]
            # The sky's own part of the step is left to the next solve.
            equations.values = equations.values + np.clip(step := step[: len(start)], -0.7, 0.7)
            if np.sqrt(np.mean(step**2)) < _SETTLED / 4:
                break
        if gains := self._effects.gains:
            gains.regauge(bool(sky.spectra))
            # With few beams the sparse image would talk the stations out of their gains.
            if not self._few_beams:
                gains.learn_trust((variance / (hessian.diagonal() + precision))[: len(gains.values)])
        gain = 1 - misfits[-1] / misfits[0] if misfits[0] else 0.0
        return float(np.sqrt(np.mean((equations.values - start) ** 2))), gain, variance

    def _freedom(self, sky: Sky) -> Freedom:
        brightest = [sky.points[[index]] for index in np.argsort(-sky.points.fluxes[0])[:_FREE_POINTS]]
        parts = [
            own.with_fluxes(unit[:, None] * own.fluxes[0]) for own in brightest for unit in np.eye(len(own.fluxes))
        ]
        # Arbitrary phases hardly hold the place, and a shift would soon leave the linear model.
        return Freedom(bool(self._effects.gains) and not (self._seeded and self._trusts_start), tuple(parts))

    def _nuisance(self, likelihood: Likelihood, sky: Sky, variance: float) -> Nuisance | None:
        """Of all the effects if they are few enough, or else of the leakage alone."""
        effects, most = self._effects.linearised, min(_MOST_MODES, _MOST_MODE_PIXELS / sky.pixels.size)
        if self._trusts_start:
            effects = effects[1:]
        while sum(len(effect.values) for effect in effects) > most:
            effects = effects[1:]
        if not effects:
            return None
        equations = Equations(self._store, effects, self._task.stokes)
        with likelihood.watch.stage("calibration"):
            # A parameter's image takes a transform for each pointing. Rough ones serve for the pixels' change alone.
            rough = bool(likelihood.beams and likelihood.beams.is_mosaic)
            hessian, gradient, _ = equations.normal(likelihood, sky, sky if rough else sky.points)
            precision, values = variance / equations.spreads**2, equations.values
            dense = hessian.toarray() + np.diag(precision)
            for effect, low, high in zip(effects, equations.edges, equations.edges[1:], strict=False):
                for gauge in effect.gauges(bool(sky.spectra)):
                    dense[low:high, low:high] += 1e4 * precision[low:high].max() * np.outer(gauge, gauge)
            whiten = np.linalg.inv(np.linalg.cholesky(dense))
            gridder = likelihood.coarse if rough else self._gridder(likelihood)
            modes = np.tensordot(whiten, equations.images(likelihood, gridder, sky), 1)
            scores = whiten @ (gradient - precision * values) + rough * np.tensordot(modes, sky.pixels, 3)
        return Nuisance(modes, scores, float(precision @ values**2))

    def _refine(self, leakage: Leakage, likelihood: Likelihood, solution: Solution) -> Likelihood:
        """Set the D-terms' errors and, in a field of few beams, their values, with the sky integrated out."""
        equations, sky = Equations(self._store, [leakage], self._task.stokes), solution.sky
        first = np.arange(len(sky.pixels)) % len(self._task.stokes) == 0
        intensity = sky.on_pixels(likelihood.grid) * first[:, None, None]
        unpolarized = Sky(
            sky.pixels * first[:, None, None], sky.points.with_fluxes(sky.points.fluxes * first[:, None]), sky.spectra
        )
        for _ in range(_REFINEMENTS if self._few_beams else 1):
            hessian, gradient, _ = equations.normal(likelihood, sky, unpolarized.points)
            images = equations.images(likelihood, self._gridder(likelihood), sky)
            system = LeakageSystem(
                hessian.toarray(),
                gradient - np.tensordot(images, unpolarized.pixels, 3),
                images,
                intensity,
                solution.variance,
                leakage.values,
                leakage.spreads[0],
            )
            leakage.measured = hessian.diagonal() > 0
            if self._few_beams:
                step, leakage.errors = few_beam_posterior(likelihood, system, unpolarized)
                leakage.values = leakage.values + step
                likelihood = self._make_likelihood()
            else:
                leakage.errors = many_beam_errors(likelihood, system)
        return likelihood

    def _gridder(self, likelihood: Likelihood) -> Likelihood:
        return replace(likelihood, accuracy=KERNEL_ACCURACY, nthreads=1) if self._few_beams else likelihood
