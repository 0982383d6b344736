"""The default path for many visibilities: the penalised problem on the Toeplitz operator."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.imaging.method import Method, Progress
from casapurify.imaging.path import Path
from casapurify.imaging.reports import PenalisedReport
from casapurify.imaging.schedule import PENALISED, Stage
from casapurify.likelihood.convolution import WIDE_FIELD_PHASE, completed, convolution, reaches_far
from casapurify.likelihood.likelihood import FINEST_NOISE, Fit, Likelihood
from casapurify.likelihood.local import Local
from casapurify.likelihood.view_sum import ViewSum
from casapurify.optim.operators.normal import Normal, scaled
from casapurify.optim.solvers.quadratic import Quadratic, dot
from casapurify.optim.solvers.solver import Solver
from casapurify.points.finder import Finder
from casapurify.priors.charge import flux_charge
from casapurify.priors.detection import Detector, robust_deviation
from casapurify.priors.regulariser import Regulariser
from casapurify.priors.reweighting import Reweighting
from casapurify.sky.model import Sky
from casapurify.spectra.renewal import Renewal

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

    steps = PENALISED.short_round
    most_rounds = PENALISED.most_rounds

    def __init__(
        self,
        likelihood: Likelihood,
        regulariser: Regulariser,
        method: Method,
        progress: Progress,
        fit: Fit,
        finder: Finder | None,
        renewal: Renewal | None = None,
    ) -> None:
        """`fit` is that of the sky in `progress`. The `finder` revises its points between rounds, and
        the `renewal` its carriers.
        """
        super().__init__(likelihood, regulariser, method, progress)
        self._penalty = PENALISED.calibration_penalty if method.for_calibration else PENALISED.penalty
        self._anchor, self._exact = progress.pixels, fit
        self._fit, self._finder, self._renewal = fit, finder, renewal
        self._taken: Array | None = None
        self._revising = False
        brightness = np.abs(self._exact.residual[0])
        bright = brightness > _BRIGHT * brightness.max()
        self._use_kernel(reaches_far(likelihood, bright) or bool(likelihood.stations))
        # In a mostly empty field, the ripples of an unfinished model would pass for wide emission. Real
        # emission that fills the field looks the same, so this lasts only until the model slows down.
        self._wary = bool(bright.mean() < _MOSTLY_EMPTY)
        self._mismatch = min(0.03 * likelihood.w_phase + 10 * likelihood.accuracy + 0.05 * likelihood.has_views, 1.0)
        dirty = (self._exact.residual + self.normal.forward(progress.pixels)).astype(np.float32)
        self._least_sigma = FINEST_NOISE * max(float(np.abs(dirty).max()), progress.sky.points.peak) + 1e-30
        self._least_sigma = max(self._least_sigma, likelihood.least_noise)
        self._peak = first_peak(dirty, self.normal)
        self._sigma, self._steady = self._measure_noise(), False
        self._data = Quadratic(
            scaled(self.normal, self._damping),
            self._anchor,
            self._fit.residual,
            1 / (self._penalty * self._sigma),
            PENALISED.cg_steps_with_views if likelihood.has_views else PENALISED.cg_steps,
        )
        if progress.delta is not None and len(progress.delta) != len(progress.pixels):
            progress.delta = None
        self._reweighting = Reweighting(regulariser, method.reweights, progress, PENALISED.delta_shrink)
        self._first_round, self._stage, self._change = progress.rounds, Stage.WARMING_UP, 1.0
        if isinstance(likelihood, Local) and progress.history and progress.delta is not None:
            # An island goes on where its last cycle left off.
            self._change = progress.history[-1]["change"]
            self._reweighting.settling = bool(progress.delta.max() < (1 + PENALISED.steady) * self._sigma)
        self.problem = regulariser.problem(self._data, self._threshold())

    def prepare(self, solver: Solver, x: Array) -> None:
        progress, first = self.progress, self.progress.rounds == self._first_round
        if self._taken is not None:
            solver.move(self._taken)
            self._taken = None
        solver.set_threshold(self._threshold())
        self._data.weight = 1 / (self._penalty * self._sigma)
        moving = self._change > PENALISED.moving and not first and progress.rounds > PENALISED.warm_up_rounds + 1
        self.steps = PENALISED.long_round if moving else PENALISED.short_round
        if first:
            self._reweighting.resume(x)
        self._stage = self._next_stage()
        released = self._release()
        reweighted = self._stage is Stage.REWEIGHTING and self._reweight(x)
        if self.method.reweights != 0 and (first or reweighted or released or self._stage is Stage.WARMING_UP):
            charge = flux_charge(
                self._detector, progress.pixels, self._fit.residual, self._sigma, self._penalty, self._wary
            )
            self.regulariser.pixelwise.charge = charge

    def _next_stage(self) -> Stage:
        settled = not self._wary and (self._steady or self.method.reweights is not None)
        if self._reweighting.finished and settled:
            return Stage.FROZEN
        return Stage.WARMING_UP if self.progress.rounds < PENALISED.warm_up_rounds else Stage.REWEIGHTING

    def _release(self) -> bool:
        slow = (self._steady or self._change < PENALISED.slow) and self.progress.rounds > PENALISED.warm_up_rounds
        released, self._wary = self._wary and slow, self._wary and not slow
        return released

    def _reweight(self, x: Array) -> bool:
        """Rounds that the user has counted out are each spent on a model that has slowed down."""
        due = self.method.reweights is None or (self._change < PENALISED.slow and not self._reweighting.finished)
        if due:
            self._reweighting.advance(x, self._sigma)
        return due

    def review(self, model: Array, change: float) -> tuple[float, bool]:
        change *= PENALISED.short_round / self.steps
        before, self._fit = self._fit.residual, self._predict(model)
        # A few faint pixels beside the points can change by any share, and mean nothing.
        if np.abs(self._fit.residual - before).max() < self._sigma:
            change = min(change, 0.9 * PENALISED.slow)
        self._change = change
        # The change is too small to matter, or too small for the data to see.
        quiet = change < PENALISED.tolerance or (
            change < PENALISED.slow and _rms(self._fit.residual - before) < 0.1 * self._sigma
        )
        may_stop = self._stage is Stage.FROZEN and quiet and self._steady
        drift = self._mismatch * _rms(self._fit.residual - self._exact.residual)
        error = 0.0
        far = not self._wide and reaches_far(self.likelihood, np.abs(model[0]) > _DETECTED * self._sigma)
        always = self._wide or not self.likelihood.is_foreseeable
        far, due = self.likelihood.ranks.agree((far, may_stop or always or drift > PENALISED.drift * self._sigma))
        if far or due:
            error = self._renew(model, widen=far, rough=not may_stop or self._revising)
        passes = self.progress.major_cycles
        may_stop = not (self._renew_spectra() | self._revise_points()) and may_stop
        # An exact pass would be wasted before another revision.
        self._revising = self.progress.major_cycles > passes
        previous, self._sigma = self._sigma, self._measure_noise()
        self._steady = abs(self._sigma / previous - 1) < PENALISED.steady
        return self._fit.chi2, may_stop and self._steady and error < 0.5 * self._sigma

    def final_fit(self, model: Array) -> Fit:
        if model is not self._anchor or self._exact.rough:
            self._renew(model)
            self._sigma = self._measure_noise()
        return self._exact

    def report(self, fit: Fit) -> PenalisedReport:
        return PenalisedReport(self._penalty * self._sigma)

    def _use_kernel(self, wide: bool) -> None:
        """The central PSF serves until emission is found far out; then the PSF averaged over the field does."""
        likelihood, self._views = self.likelihood, None
        if isinstance(likelihood, Local):
            toeplitz, self.normal = likelihood.operators
        else:
            toeplitz = convolution(likelihood, whole_field=wide)
            self._views = ViewSum(likelihood, toeplitz, wide) if likelihood.has_views else None
            self.normal = completed(self._views or toeplitz, likelihood)
        self._detector = Detector(toeplitz, likelihood.shape, likelihood.nthreads)
        self._wide, self._damping = wide, 1.15 if wide else 1.0

    def _predict(self, model: Array) -> Fit:
        return self._exact.after(model - self._anchor, self.normal)

    def _renew(self, model: Array, widen: bool = False, rough: bool = False) -> float:
        """A major cycle. Returns the size of what the convolution got wrong since the last one."""
        self.progress.major_cycles += 1
        exact, move = (self.likelihood.roughly if rough else self.likelihood).fit(model), model - self._anchor
        foreseen, found = self._exact.residual - self._fit.residual, self._exact.residual - exact.residual
        error = _rms(found - foreseen)
        self._mismatch = error / max(_rms(foreseen), error, 1e-300)
        # Where the true curvature is twice the model's, the step overshoots and χ² rises: damp more.
        curvature = float(np.sum(move * found)) / max(float(np.sum(move * foreseen)), 1e-300)
        overshot = self.likelihood.ranks.agree(curvature > 1.5 * self._damping and exact.chi2 > self._exact.chi2)
        if overshot and (self._wide or (self._views and self.likelihood.w_phase <= WIDE_FIELD_PHASE)):
            self._damping = min(curvature / 1.2, 2 * self._damping)
        elif widen or (overshot and self.likelihood.w_phase > WIDE_FIELD_PHASE):
            self._use_kernel(wide=True)
        self._data.normal = scaled(self.normal, self._damping)
        self._anchor, self._exact, self._fit = model, exact, exact
        self._data.renew(model, exact.residual)
        return error_size(found - foreseen)

    def _revise_points(self) -> bool:
        """Whether they have changed by enough to matter to the pixels."""
        progress, support = self.progress, self.regulariser.physical.support
        if not len(progress.sky.points) and progress.rounds % PENALISED.idle_search:
            return False
        # Points beyond the image show nothing in it of how well they fit, but the noise that they add.
        refit = not self._steady and not self.likelihood.grid.contains(progress.sky.points.places).all()
        revision = self._finder and self._finder.revise(
            self.likelihood.roughly, progress.sky, self._fit, support, refit
        )
        if not revision:
            return False
        self._adopt(revision.sky, revision.fit)
        return not revision.slight

    def _renew_spectra(self) -> bool:
        if not (self._renewal and self._views and self.likelihood.spectra):
            return False
        with self.likelihood.watch.stage("spectra"):
            sigma, width = (
                self.likelihood.ranks.agree(self._measure_noise()),
                np.sqrt(self._detector.beam_pixels / 2 / np.pi),
            )
            if not self._renewal.is_due(self.likelihood, self.progress.sky, sigma):
                return False
            sky = self._renewal.of_pixels(self.likelihood.roughly, self.progress.sky, sigma, width)
            self.likelihood = self.likelihood.under(sky.spectra).less(sky.points)
            self._views.use_spectra(sky.spectra)
        self._adopt(sky, self.likelihood.roughly.fit(sky.pixels))
        return True

    def _adopt(self, sky: Sky, fit: Fit) -> None:
        """A sky that was changed from outside the solver, with its exact fit."""
        progress = self.progress
        if (taken := sky.pixels - progress.pixels).any():
            self._taken = taken if self._taken is None else self._taken + taken
            self._data.move(taken)
        progress.sky, progress.major_cycles = sky, progress.major_cycles + 1
        self.likelihood = self.likelihood.less(sky.points)
        self._anchor, self._exact, self._fit = progress.pixels, fit, fit
        self._data.renew(self._anchor, fit.residual)

    def _measure_noise(self) -> float:
        self.variance = max(self._fit.chi2 / max(self.likelihood.freedom, 1), self._least_sigma**2)
        return max(float(np.sqrt(self.variance)), robust_deviation(self._fit.residual[0]))

    def _threshold(self) -> float:
        progress = self.progress
        peak = float(np.abs(progress.pixels).max()) or self._peak
        peak = max(peak, 4 * float(np.sqrt(self.variance)) / self._detector.beam_pixels)
        share = max(PENALISED.first_threshold * 0.5 ** min(progress.rounds, 50), PENALISED.last_threshold)
        settling = self._reweighting.settling and self._change < PENALISED.slow
        return min(share * peak, (PENALISED.late_sigmas if settling else PENALISED.early_sigmas) * self._sigma)


def error_size(error: Array) -> float:
    """Its rms or, as around a bright source it can be large in a few beams alone, that of noise with its peak."""
    return max(_rms(error), float(np.abs(error).max()) / PENALISED.peak_over_rms)


def _rms(image: Array) -> float:
    return float(np.sqrt(np.mean(np.square(image, dtype=float))))
