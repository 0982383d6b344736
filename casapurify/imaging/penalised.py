"""The default path for many visibilities: the penalised problem on the Toeplitz operator."""

from typing import Any

import numpy as np

from casapurify.core.arrays import Array
from casapurify.imaging.method import Method, Progress
from casapurify.imaging.path import Path
from casapurify.likelihood.convolution import WIDE_FIELD_PHASE, completed, convolution, reaches_far
from casapurify.likelihood.likelihood import Fit, Likelihood
from casapurify.operators.normal import Applied, Normal
from casapurify.priors.detection import Detector, highest_noise_peak, robust_deviation
from casapurify.priors.regulariser import Regulariser
from casapurify.priors.reweighting import Reweighting
from casapurify.solvers.quadratic import Quadratic, dot
from casapurify.solvers.solver import Solver

# λ, and the least charge on undetected flux, in units of the residual image's noise.
PENALTY = 0.6
LEAST_CHARGE = 2.0
# λ for an image that gains are solved against; the usual one would bend them towards a smoother image.
CALIBRATION_PENALTY = 0.15
# The splitting's threshold: it starts at a share of the model's peak, halves each round down to a
# smaller share, and stays below a multiple of the noise so that faint structure settles too.
FIRST_THRESHOLD, LAST_THRESHOLD = 0.09, 3e-3
EARLY_SIGMAS, LATE_SIGMAS = 20.0, 2.0
WARM_UP_ROUNDS = 2
# Iterations in a round. Point sources sharpen slowly, so a model that is still moving gets long rounds.
SHORT_ROUND, LONG_ROUND = 6, 18
DELTA_SHRINK = 0.15
ROUNDS_AT_FLOOR = 1
TOLERANCE = 3e-3
CG_STEPS = 3
# A major cycle is due when the convolution's error may have reached this share of the noise.
DRIFT = 0.2
# Single precision cannot tell a residual below this share of the dirty image's peak from zero.
_FINEST_NOISE = 1e-6
# What counts as emission when judging how far out it lies: a share of the dirty peak, then a multiple of σ.
_BRIGHT, _DETECTED = 0.1, 10.0
_MOSTLY_EMPTY = 1e-3


def first_peak(dirty: Array, normal: Normal) -> float:
    """A guess at the model's peak: that of the multiple of the dirty image that fits best, with room to sharpen."""
    peak = float(np.abs(dirty).max())
    shape = (dirty / (peak or 1)).astype(np.float32)
    return 3 * peak * dot(shape, shape) / (dot(shape, normal.forward(shape)) or 1)


class Penalised(Path):
    """minimise ½χ²(x) + λ·prior(x) + Σ charge·flux, with λ and the charge tied to the residual's noise σ.

    σ is the larger of what χ² implies and the residual image's own scatter. It starts at the level of the
    sidelobes and falls as they are removed, and it never depends on the scale of the weights.
    """

    steps = SHORT_ROUND
    most_rounds = 80

    def __init__(
        self, likelihood: Likelihood, regulariser: Regulariser, method: Method, progress: Progress, fit: Fit
    ) -> None:
        """`fit` is that of the model in `progress`."""
        super().__init__(likelihood, regulariser, method, progress)
        self._penalty = CALIBRATION_PENALTY if method.for_calibration else PENALTY
        self._anchor, self._exact = progress.model, fit
        self._fit = self._exact
        brightness = np.abs(self._exact.residual[0])
        bright = brightness > _BRIGHT * brightness.max()
        self._use_kernel(reaches_far(likelihood, bright) or bool(likelihood.stations))
        # In a mostly empty field, the ripples of an unfinished model would pass for wide emission. Real
        # emission that fills the field looks the same, so this lasts only until the model slows down.
        self._wary = bool(bright.mean() < _MOSTLY_EMPTY)
        self._mismatch = min(0.03 * likelihood.w_phase + 10 * likelihood.accuracy, 1.0)
        dirty = (self._exact.residual + self.normal.forward(progress.model)).astype(np.float32)
        self._least_sigma = _FINEST_NOISE * float(np.abs(dirty).max()) + 1e-30
        self._peak = first_peak(dirty, self.normal)
        self._sigma, self._steady = self._measure_noise(), False
        self._data = Quadratic(
            Applied(self._damped, self.normal),
            self._anchor,
            self._fit.residual,
            1 / (self._penalty * self._sigma),
            CG_STEPS,
        )
        self._reweighting = Reweighting(regulariser, method.reweights, progress, DELTA_SHRINK)
        self._first_round, self._frozen, self._change = progress.rounds, False, 1.0
        self.problem = regulariser.problem(self._data, self._threshold(), likelihood.nthreads)

    def prepare(self, solver: Solver, x: Array) -> None:
        progress, resumed = self.progress, self.progress.rounds == self._first_round
        solver.set_threshold(self._threshold())
        self._data.weight = 1 / (self._penalty * self._sigma)
        moving = self._change > 12 * TOLERANCE and not resumed
        self.steps = LONG_ROUND if moving and progress.rounds > WARM_UP_ROUNDS + 1 else SHORT_ROUND
        if resumed:
            self._reweighting.resume(x)
        released = self._wary and (self._steady or self._change < 10 * TOLERANCE) and progress.rounds > WARM_UP_ROUNDS
        settled = not self._wary and (self._steady or self.method.reweights is not None)
        self._wary = self._wary and not released
        self._frozen = self._reweighting.finished(ROUNDS_AT_FLOOR) and settled
        ripe = self.method.reweights is None or (self._change < 10 * TOLERANCE and not self._reweighting.finished(0))
        if progress.rounds >= WARM_UP_ROUNDS and not self._frozen and ripe:
            self._reweighting.advance(x, self._sigma)
        elif self.method.reweights == 0 or not (resumed or released or progress.rounds < WARM_UP_ROUNDS):
            return
        emptiness = self._detector.emptiness(progress.model, self._fit.residual, self._sigma, self._wary)
        # With λ, the charge matches the highest peak that noise raises among this many beams.
        highest = highest_noise_peak(emptiness.size / self._detector.beam_pixels)
        self.regulariser.pixelwise.charge = np.float32(max(highest - 1, LEAST_CHARGE) / self._penalty) * emptiness

    def review(self, model: Array, change: float) -> tuple[float, bool]:
        change *= SHORT_ROUND / self.steps
        before, self._change = self._fit.residual, change
        self._fit = self._predict(model)
        # The change is too small to matter, or too small for the data to see.
        quiet = change < TOLERANCE or (
            change < 10 * TOLERANCE and _rms(self._fit.residual - before) < 0.1 * self._sigma
        )
        may_stop = self._frozen and quiet and self._steady
        drift = self._mismatch * _rms(self._fit.residual - self._exact.residual)
        error = 0.0
        far = not self._wide and reaches_far(self.likelihood, np.abs(model[0]) > _DETECTED * self._sigma)
        far, due = self.likelihood.ranks.agree((far, may_stop or self._wide or drift > DRIFT * self._sigma))
        if far or due:
            error = self._renew(model, widen=far)
        previous, self._sigma = self._sigma, self._measure_noise()
        self._steady = abs(self._sigma / previous - 1) < 0.1
        return self._fit.chi2, may_stop and self._steady and error < 0.5 * self._sigma

    def final_fit(self, model: Array) -> Fit:
        if model is not self._anchor:
            self._renew(model)
            self._sigma = self._measure_noise()
        return self._exact

    def report(self, fit: Fit) -> dict[str, Any]:
        return {"normal": "toeplitz", "problem": "penalised", "penalty": self._penalty * self._sigma}

    def _use_kernel(self, wide: bool) -> None:
        """The central PSF serves until emission is found far out; then the PSF averaged over the field does."""
        toeplitz = convolution(self.likelihood, whole_field=wide)
        self._detector = Detector(toeplitz, self.likelihood.shape, self.likelihood.nthreads)
        self.normal = completed(toeplitz, self.likelihood)
        self._wide, self._damping = wide, 1.15 if wide else 1.0

    def _damped(self, image: Array) -> Array:
        applied = self.normal.forward(image)
        return applied if self._damping == 1 else applied * np.float32(self._damping)

    def _predict(self, model: Array) -> Fit:
        move = model - self._anchor
        residual = self._exact.residual - self.normal.forward(move)
        chi2 = self._exact.chi2 - dot(move, (residual + self._exact.residual).astype(np.float32))
        return Fit(residual, max(chi2, 0.0))

    def _renew(self, model: Array, widen: bool = False) -> float:
        """A major cycle. Returns the rms of what the convolution got wrong since the last one."""
        exact, move = self.major_cycle(model), model - self._anchor
        foreseen, found = self._exact.residual - self._fit.residual, self._exact.residual - exact.residual
        error = _rms(found - foreseen)
        self._mismatch = error / max(_rms(foreseen), error, 1e-300)
        # Where the true curvature is twice the model's, the step overshoots and χ² rises: damp more.
        curvature = float(np.sum(move * found)) / max(float(np.sum(move * foreseen)), 1e-300)
        overshot = self.likelihood.ranks.agree(curvature > 1.5 * self._damping and exact.chi2 > self._exact.chi2)
        if overshot and self._wide:
            self._damping = min(curvature / 1.2, 2 * self._damping)
        elif widen or (overshot and self.likelihood.w_phase > WIDE_FIELD_PHASE):
            self._use_kernel(wide=True)
            self._data.normal = Applied(self._damped, self.normal)
        self._anchor, self._exact, self._fit = model, exact, exact
        self._data.renew(model, exact.residual)
        return error

    def _measure_noise(self) -> float:
        self.variance = max(self._fit.chi2 / max(self.likelihood.freedom, 1), self._least_sigma**2)
        return max(float(np.sqrt(self.variance)), robust_deviation(self._fit.residual[0]))

    def _threshold(self) -> float:
        progress = self.progress
        peak = float(np.abs(progress.model).max()) or self._peak
        peak = max(peak, 4 * float(np.sqrt(self.variance)) / self._detector.beam_pixels)
        share = max(FIRST_THRESHOLD * 0.5 ** min(progress.rounds, 50), LAST_THRESHOLD)
        settling = self._reweighting.settling and self._change < 10 * TOLERANCE
        return min(share * peak, (LATE_SIGMAS if settling else EARLY_SIGMAS) * self._sigma)


def _rms(image: Array) -> float:
    return float(np.sqrt(np.mean(np.square(image, dtype=float))))
