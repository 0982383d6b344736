"""Leakage and gains, as a step of the major cycle."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from casapurify.calibration.effect import Effect
from casapurify.calibration.equations import Equations, Freedom
from casapurify.calibration.gain_trials import GainTrials
from casapurify.calibration.gains import Gains
from casapurify.calibration.leakage import Leakage
from casapurify.core.arrays import Array
from casapurify.errors import DataError
from casapurify.imaging.major_cycle import State, Step
from casapurify.imaging.method import Solution
from casapurify.imaging.solve import Task, choose_normal
from casapurify.likelihood.likelihood import Likelihood, Nuisance
from casapurify.likelihood.visibility_store import VisibilityStore
from casapurify.operators.lowrank import KERNEL_ACCURACY
from casapurify.refinement.leakage_posterior import LeakageSystem, few_beam_posterior, many_beam_errors
from casapurify.sky.model import Sky

log = logging.getLogger(__name__)

_MOST_ROUNDS, _MOST_STEPS, _REFINEMENTS = 12, 12, 2
# An rms change of the parameters, as fractions or radians, below which they have settled.
_SETTLED = 2e-3
# Beside a bright source far smaller changes show. Rounds go on while one takes this share off χ².
_LEAST_GAIN = 2e-3
# The interval is chosen again as the sky improves, in this many rounds.
_CHOOSING_ROUNDS = 4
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
        effects: list[Effect],
        task: Task,
        likelihood: Callable[[], Likelihood],
        choose: bool,
    ) -> None:
        """`likelihood` gives the data term under the effects as they stand. `choose` is for the interval."""
        self._store, self._effects, self._make_likelihood, self._choose = store, effects, likelihood, choose
        self._task, self._rough = task, task.with_method(epsilon=None, for_calibration=True)
        self._equations = Equations(store, effects, task.stokes)
        self._rounds, self._settled, self._done = 0, False, False

    @property
    def settled(self) -> bool:
        return self._settled

    def begin(self, state: State) -> None:
        state.use_data(self._make_likelihood())
        # The first gains are solved against a start model as it is.
        state.task = self._rough if state.sky.is_empty else self._rough.with_method(niter=0)

    def refine(self, state: State, solution: Solution) -> bool:
        # The effects would bend to fit what another step has just taken out, so the sky catches up first.
        if self._done or state.has_changed(solution):
            return False
        if state.sky.is_empty:
            raise DataError("Nothing is detected to calibrate on. Give a startmodel, or leave out selfcal and leakage.")
        with state.likelihood.watch.stage("calibration"):
            renewed = self._choose_interval(state)
            change, gain, variance = self._fit_effects(state.likelihood, solution)
            likelihood = self._make_likelihood()
            log.info("Calibration round %d: the solutions moved by %.2g", self._rounds, change)
            self._settled = self._rounds > 0 and change < _SETTLED and not renewed
            self._done = (self._settled and gain < _LEAST_GAIN) or self._rounds == _MOST_ROUNDS or state.exhausted
            if self._done and isinstance(leakage := self._effects[-1], Leakage):
                likelihood = self._refine(leakage, likelihood.under(solution.sky.spectra), solution)
        self._rounds += 1
        state.task = self._task if self._done else self._rough
        state.nuisance = lambda likelihood, sky: None if self._done else self._nuisance(likelihood, sky, variance)
        state.use_data(likelihood)
        return True

    def _choose_interval(self, state: State) -> bool:
        """Whether it has changed."""
        gains = self._effects[0]
        if not (isinstance(gains, Gains) and self._choose and self._rounds < _CHOOSING_ROUNDS):
            return False
        trials = GainTrials(self._store, state.likelihood, state.sky, self._task.stokes, calibrated=False)
        interval = trials.best(gains.amplitudes).interval
        if (changed := interval != gains.interval) or not self._rounds:
            log.info("Chose solint: %s", interval)
            gains.use_interval(interval)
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
        for effect in self._effects:
            for gauge in effect.gauges(bool(sky.spectra)):
                effect.values -= gauge * (gauge @ effect.values)
        gain = 1 - misfits[-1] / misfits[0] if misfits[0] else 0.0
        return float(np.sqrt(np.mean((equations.values - start) ** 2))), gain, variance

    def _freedom(self, sky: Sky) -> Freedom:
        brightest = [sky.points[[index]] for index in np.argsort(-sky.points.fluxes[0])[:_FREE_POINTS]]
        parts = [
            own.with_fluxes(unit[:, None] * own.fluxes[0]) for own in brightest for unit in np.eye(len(own.fluxes))
        ]
        return Freedom(isinstance(self._effects[0], Gains), tuple(parts))

    def _nuisance(self, likelihood: Likelihood, sky: Sky, variance: float) -> Nuisance | None:
        equations, size = self._equations, int(self._equations.edges[-1])
        if size > _MOST_MODES or size * sky.pixels.size > _MOST_MODE_PIXELS:
            return None
        with likelihood.watch.stage("calibration"):
            hessian, gradient, _ = equations.normal(likelihood, sky, sky.points)
            precision, values = variance / equations.spreads**2, equations.values
            dense = hessian.toarray() + np.diag(precision)
            for effect, low, high in zip(self._effects, equations.edges, equations.edges[1:], strict=False):
                for gauge in effect.gauges(bool(sky.spectra)):
                    dense[low:high, low:high] += 1e4 * precision[low:high].max() * np.outer(gauge, gauge)
            whiten = np.linalg.inv(np.linalg.cholesky(dense))
            modes = np.tensordot(whiten, self._template_images(likelihood, sky, range(size)), 1)
        return Nuisance(modes, whiten @ (gradient - precision * values), float(precision @ values**2))

    def _refine(self, leakage: Leakage, likelihood: Likelihood, solution: Solution) -> Likelihood:
        """Set the D-terms' errors and, in a field of few beams, their values, with the sky integrated out."""
        own, sky = range(*self._equations.edges[-2:]), solution.sky
        first = np.arange(len(sky.pixels)) % len(self._task.stokes) == 0
        intensity = sky.on_pixels(likelihood.grid) * first[:, None, None]
        unpolarized = Sky(
            sky.pixels * first[:, None, None], sky.points.with_fluxes(sky.points.fluxes * first[:, None]), sky.spectra
        )
        few_beams = choose_normal(likelihood, self._task.method) == "lowrank"
        for _ in range(_REFINEMENTS if few_beams else 1):
            hessian, gradient, _ = self._equations.normal(likelihood, sky, unpolarized.points)
            images = self._template_images(likelihood, sky, own)
            system = LeakageSystem(
                hessian.tocsr()[own.start :, own.start :].toarray(),
                gradient[own.start :] - np.tensordot(images, unpolarized.pixels, 3),
                images,
                intensity,
                solution.variance,
                leakage.values,
                leakage.spreads[0],
            )
            if few_beams:
                step, leakage.errors = few_beam_posterior(likelihood, system, unpolarized)
                leakage.values = leakage.values + step
                likelihood = self._make_likelihood()
            else:
                leakage.errors = many_beam_errors(likelihood, system)
        return likelihood

    def _template_images(self, likelihood: Likelihood, sky: Sky, wanted: range) -> Array:
        low_rank = choose_normal(likelihood, self._task.method) == "lowrank"
        gridder = replace(likelihood, accuracy=KERNEL_ACCURACY, nthreads=1) if low_rank else likelihood
        return self._equations.images(likelihood, gridder, sky, wanted)
