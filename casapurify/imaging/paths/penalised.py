"""The default path for a field of many beams: the penalised problem, on a fast normal operator."""

import math

import numpy as np

from casapurify.core.arrays import Array, largest, rms
from casapurify.imaging.method import Task
from casapurify.imaging.minor_cycle import note_round
from casapurify.imaging.paths.expansion import Expansion, reaches_far
from casapurify.imaging.paths.path import SolverPath, Stage
from casapurify.imaging.progress import Solution
from casapurify.imaging.reports import PenalisedReport
from casapurify.imaging.schedule import PENALISED
from casapurify.imaging.state import Estimate
from casapurify.imaging.step import Round
from casapurify.model.data_term import DataTerm
from casapurify.optim.operators.normal import Normal
from casapurify.optim.solvers.quadratic import Quadratic, dot
from casapurify.priors.charge import flux_charge
from casapurify.priors.reweighting import Reweighting

# What counts as emission when judging how far out it lies: a share of the dirty peak, and later a multiple of σ.
_BRIGHT = 0.1
_DETECTED = 10.0
# A field is mostly empty if less than this share of it is bright.
_MOSTLY_EMPTY = 1e-3
# In σ: the data cannot see a change of the residual whose rms is below the first, and a solve may end on a pass that
# differs from what was foreseen by the second.
_UNSEEN = 0.1
_LAST_ERROR = 0.5


def first_peak(dirty: Array, normal: Normal) -> float:
    """A guess at the model's peak: that of the multiple of the dirty image that fits best, with room to sharpen."""
    peak = largest(dirty)
    shape = (dirty / (peak or 1)).astype(np.float32)
    return 3 * peak * dot(shape, shape) / (dot(shape, normal.forward(shape)) or 1)


class Penalised(SolverPath[DataTerm]):
    """minimise ½χ²(x) + λ·prior(x) + Σ charge·flux, with λ and the charge tied to the residual's noise σ.

    σ starts at the level of the sidelobes and falls as they are removed. It never depends on the scale of the weights.
    If the cycle `resumes`, it takes up where the last round of its history left off, as an island does.
    """

    is_brief = True

    def __init__(self, estimate: Estimate[DataTerm], task: Task, resumes: bool = False) -> None:
        super().__init__(estimate, task, PENALISED.most_rounds)
        sky, fit, progress = estimate.sky, estimate.fit, estimate.progress
        self._penalty = PENALISED.calibration_penalty if task.method.for_calibration else PENALISED.penalty
        self._fit = fit
        self._sigma = fit.noise
        self.is_steady = False

        bright = np.abs(fit.residual[0]) > _BRIGHT * largest(fit.residual[0])
        self._expansion = Expansion(estimate.data, sky, fit, wide=reaches_far(estimate.data, bright))
        normal = self._expansion.normal
        # In a mostly empty field, the ripples of an unfinished model would pass for wide emission. Real
        # emission that fills the field looks the same, so this lasts only until the model slows down.
        self._wary = bool(bright.mean() < _MOSTLY_EMPTY)
        self._first_peak = first_peak((fit.residual + normal.forward(sky.image)).astype(np.float32), normal)
        self._quadratic = Quadratic(
            self._expansion.damped_normal,
            sky.image,
            fit.residual,
            weight=1 / (self._penalty * self._sigma),
            steps=PENALISED.cg_steps_with_views if normal.has_views else PENALISED.cg_steps,
        )

        if progress.delta is not None and len(progress.delta) != len(sky.image):
            progress.delta = None
        self._reweighting = Reweighting(self.regulariser, task.method.reweights, progress, PENALISED.delta_shrink)
        if resumes and progress.history and progress.delta is not None:
            self.change = progress.history[-1]["change"]
            self._reweighting.settling = bool(progress.delta.max() < (1 + PENALISED.steady) * self._sigma)
        self._first_round = progress.rounds
        self._stage = Stage.WARMING_UP
        self._solved = sky
        self._may_stop = False
        self._was_revised = False
        self.start(self.regulariser.problem(self._quadratic, self._threshold()))

    @property
    def last_round(self) -> Round:
        return self

    @property
    def beam_width(self) -> float:
        return math.sqrt(self._expansion.detector.beam_pixels / (2 * math.pi))

    def faint_peaks(self) -> Array:
        return np.zeros((0, 2), int)

    def prepare(self, x: Array) -> None:
        rounds = self.progress.rounds
        is_first = rounds == self._first_round
        self.solver.set_threshold(self._threshold())
        self._quadratic.weight = 1 / (self._penalty * self._sigma)
        is_moving = self.change > PENALISED.moving and not is_first and rounds > PENALISED.warm_up_rounds + 1
        self.round_length = PENALISED.long_round if is_moving else PENALISED.short_round
        if is_first:
            self._reweighting.resume(x)
        self._stage = self._next_stage()
        became_trusting = self._end_wariness()
        reweighted = self._stage is Stage.REWEIGHTING and self._reweight(x)
        charge_is_due = is_first or reweighted or became_trusting or self._stage is Stage.WARMING_UP
        if charge_is_due and self.method.reweights != 0:
            self.regulariser.pixelwise.charge = flux_charge(
                self._expansion.detector,
                self.estimate.sky.image,
                self._fit.residual,
                self._sigma,
                self._penalty,
                self._wary,
            )

    def update_fit(self) -> None:
        estimate, expansion = self.estimate, self._expansion
        sky = self._solved = estimate.sky
        foreseen = expansion.foresee(sky.image)
        is_quiet = self._judge_change(foreseen.residual - self._fit.residual)
        self._may_stop = self._stage is Stage.FROZEN and is_quiet and self.is_steady

        widen = expansion.is_far_out(np.abs(sky.image[0]) > _DETECTED * self._sigma)
        needs_every_pass = expansion.normal.is_wide or not expansion.normal.foresees_fit
        if (
            widen
            or self._may_stop
            or needs_every_pass
            or expansion.likely_error(foreseen) > PENALISED.drift * self._sigma
        ):
            # An exact pass would be wasted before another revision.
            measured = estimate.measure(rough=not self._may_stop or self._was_revised)
            error = expansion.learn(sky, foreseen, measured, widen)
            self._may_stop &= error < _LAST_ERROR * self._sigma
            self._expand_anew()
        else:
            estimate.update(sky, foreseen)

    def review(self, revised: bool) -> str | None:
        estimate = self.estimate
        self._was_revised = estimate.sky is not self._solved
        is_gaining = estimate.fit.chi2 < (1 - PENALISED.gain) * self._fit.chi2
        self._fit = estimate.fit
        if self._was_revised:
            self._adopt_revision()
        self.is_steady = abs(self._fit.noise / self._sigma - 1) < PENALISED.steady
        self._sigma = self._fit.noise
        note_round(estimate, self.change, self._fit.chi2, self._fit.freedom)
        return self.reason_to_stop(self._may_stop and self.is_steady and not (revised or is_gaining))

    def solution(self, stop: str) -> Solution:
        fit = self._fit if self._fit is self._expansion.measured else self.estimate.measure(rough=True)
        report = PenalisedReport(self._penalty * fit.noise)
        return Solution(sky=self.estimate.sky, fit=fit, variance=fit.thermal_noise**2, stop=stop, report=report)

    def _next_stage(self) -> Stage:
        is_settled = not self._wary and (self.is_steady or self.method.reweights is not None)
        if self._reweighting.finished and is_settled:
            return Stage.FROZEN
        return Stage.WARMING_UP if self.progress.rounds < PENALISED.warm_up_rounds else Stage.REWEIGHTING

    def _end_wariness(self) -> bool:
        """Whether it has ended just now."""
        is_slow = self.is_steady or self.change < PENALISED.slow
        if ends := self._wary and is_slow and self.progress.rounds > PENALISED.warm_up_rounds:
            self._wary = False
        return ends

    def _reweight(self, x: Array) -> bool:
        """Whether it was due. Reweightings that the user has counted out are each spent on a model that has slowed."""
        is_due = self.method.reweights is None or (self.change < PENALISED.slow and not self._reweighting.finished)
        if is_due:
            self._reweighting.advance(x, self._sigma)
        return is_due

    def _judge_change(self, effect: Array) -> bool:
        """Whether the change is too small to matter or, by its `effect` on the residual, for the data to see."""
        self.change *= PENALISED.short_round / self.round_length
        # A few faint pixels beside the points can change by any share, and mean nothing.
        if largest(effect) < self._sigma:
            self.change = min(self.change, 0.9 * PENALISED.slow)
        if self.change < PENALISED.tolerance:
            return True
        return self.change < PENALISED.slow and rms(effect) < _UNSEEN * self._sigma

    def _adopt_revision(self) -> None:
        """The solver goes on from the pixels as the steps have left them, with its dual variables."""
        sky = self.estimate.sky
        taken = sky.image - self._solved.image
        if taken.any():
            self.solver.move(taken)
            self._quadratic.move(taken)
        self._expansion.move_to(sky, self._fit)
        self._expand_anew()

    def _expand_anew(self) -> None:
        self._quadratic.normal = self._expansion.damped_normal
        self._quadratic.renew(self._expansion.anchor.image, self._expansion.measured.residual)

    def _threshold(self) -> float:
        """The splitting's threshold: a falling share of the model's peak, but not far above the noise."""
        faintest_peak = PENALISED.faintest_peak * self._fit.thermal_noise / self._expansion.detector.beam_pixels
        peak = max(largest(self.estimate.sky.image) or self._first_peak, faintest_peak)
        share = max(PENALISED.first_threshold * 0.5**self.progress.rounds, PENALISED.last_threshold)
        is_settling = self._reweighting.settling and self.change < PENALISED.slow
        return min(share * peak, (PENALISED.late_sigmas if is_settling else PENALISED.early_sigmas) * self._sigma)
