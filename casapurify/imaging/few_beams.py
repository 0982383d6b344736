"""The default path for a field of few beams: the constrained problem on the low-rank operator."""

from dataclasses import replace
from typing import Any

import numpy as np

from casapurify.core.arrays import Array
from casapurify.errors import SolverError
from casapurify.imaging.bounded import Bounded
from casapurify.imaging.likelihood import Fit, Likelihood
from casapurify.imaging.method import Method, Progress
from casapurify.imaging.path import chi2_bound
from casapurify.imaging.regulariser import Regulariser
from casapurify.operators.lowrank import KERNEL_ACCURACY, Band, LowRank
from casapurify.operators.toeplitz import kernel_grid
from casapurify.proximal.ellipsoid import Ellipsoid

# Misfit that no physical image can remove stands for calibration error. An image absorbs much of such
# error, so the bound allows this many times what is left of it.
CALIBRATION_MARGIN = 4.0
DELTA_FLOOR = 1e-2
# A w-phase in radians below which the convolution is exact enough to factor.
NEGLIGIBLE_W_PHASE = 1e-6
_FINEST_NOISE = 1e-5


def band_limits(likelihood: Likelihood) -> tuple[float, float]:
    """The (v, u) that the data reach, with the chirp that w adds across the field."""
    u, v, w = likelihood.census.longest[:3]
    chirp = w * likelihood.grid.corner
    return v + chirp, u + chirp


def factorise(likelihood: Likelihood) -> LowRank:
    """Φ†WΦ = UΛUᵀ, with the likelihood's Mueller term and nuisance parameters."""
    precise, planes = replace(likelihood, accuracy=KERNEL_ACCURACY), likelihood.shape[0]
    band = Band(likelihood.grid, band_limits(likelihood))
    if likelihood.w_phase > NEGLIGIBLE_W_PHASE:
        gram = band.gram_of(replace(precise, mueller=None, nuisance=None).normal, planes)
    else:
        gram = band.gram_of_kernels(precise.kernels(kernel_grid(likelihood.grid)), planes)
    factor = LowRank.from_gram(band, gram, planes)
    if likelihood.mueller:
        factor = factor.after(likelihood.mueller)
    return factor.without(likelihood.nuisance.modes) if likelihood.nuisance else factor


class FewBeams(Bounded):
    """χ² = floor + ‖Λ^½Uᵀx − c‖², so the noise bound is an ellipsoid with an exact projection.

    No image can reach the floor's degrees of freedom, so they measure the noise whatever the scale of the
    weights.
    """

    steps = 100
    most_rounds = 60
    threshold_share = 1e-2

    def __init__(self, likelihood: Likelihood, regulariser: Regulariser, method: Method, progress: Progress) -> None:
        super().__init__(likelihood, regulariser, method, progress)
        self.factor = factor = factorise(likelihood)
        empty = replace(likelihood, accuracy=KERNEL_ACCURACY).fit(np.zeros(likelihood.shape))
        centre = factor.analyse(empty.residual) / np.sqrt(factor.eigenvalues)
        self._floor = max(empty.chi2 - float(centre @ centre), 0.0)
        self._ellipsoid = Ellipsoid(factor.analyse, factor.synthesise, factor.eigenvalues, centre, np.inf)
        spare = likelihood.freedom - factor.rank
        self._noise_measured = spare >= 20
        variance = self._floor / spare if self._noise_measured else 1 / likelihood.census.weight
        self.variance = max(variance, _FINEST_NOISE**2 * empty.chi2 / factor.rank)
        smooth, self._least = self._best_physical_fit()
        self._ellipsoid.bound = self._bound()
        peak = float(np.abs(progress.model).max()) or float(np.abs(smooth).max()) or float(np.sqrt(self.variance))
        self.problem = regulariser.problem(self._ellipsoid, self.threshold_share * peak, likelihood.nthreads)

    def delta_floor(self, x: Array) -> Array:
        return DELTA_FLOOR * self.regulariser.largest(x)

    def measure(self, model: Array) -> tuple[float, bool]:
        misfit = self._ellipsoid.misfit(model)
        return self._floor + misfit, misfit < 1.2 * self._ellipsoid.bound

    def report(self, fit: Fit) -> dict[str, Any]:
        bound, rank = self._floor + self._ellipsoid.bound, self.factor.rank
        return {
            "normal": "lowrank",
            "problem": "constrained",
            "rank": rank,
            **self.bound_report(fit, bound),
            "unfittable_over_noise": self._least / (self.variance * chi2_bound(rank)),
            "noise_measured": bool(self._noise_measured),
        }

    def _bound(self) -> float:
        likelihood, rank = self.likelihood, self.factor.rank
        if self.method.epsilon is None:
            unexplained = max(self._least - self.variance * rank, 0.0)
            return self.variance * chi2_bound(rank) + CALIBRATION_MARGIN * unexplained
        papers = chi2_bound(likelihood.freedom) / likelihood.census.weight
        room = self.method.epsilon**2 * papers - self._floor
        if room <= self._least:
            raise SolverError(
                f"No image of this field meets the noise bound: the best one leaves "
                f"{np.sqrt((self._floor + self._least) / papers):.4g} times the 'chi2' bound. The weights overstate "
                "the precision, or the field is too small. Use epsilon='auto' or a larger number."
            )
        return room

    def _best_physical_fit(self, steps: int = 600) -> tuple[Array, float]:
        """An early, still smooth, iterate and the least misfit of ADMM on χ² under the constraint alone."""
        factor, centre, project = self.factor, self._ellipsoid.centre, self.regulariser.project
        roots = np.sqrt(factor.eigenvalues)
        # ADMM is quickest with its penalty near the eigenvalue at which the signal meets the noise.
        power = float(centre @ centre)
        shift = factor.eigenvalues.max() * min(factor.rank * self.variance / max(power, 1e-300), 1.0)
        image = smooth = np.zeros(self.likelihood.shape, np.float32)
        dual, least = np.zeros_like(image), power
        for step in range(1, steps + 1):
            point = image - dual
            move = roots * (centre - roots * factor.analyse(point)) / (factor.eigenvalues + shift)
            relaxed = 1.6 * (point + factor.synthesise(move).astype(np.float32)) - 0.6 * image + dual
            image = project(relaxed)
            dual = relaxed - image
            if step == 10:
                smooth = image
            if step % 50 == 0:
                previous, least = least, min(least, self._ellipsoid.misfit(image))
                if least > 0.99 * previous or least < 0.5 * factor.rank * self.variance:
                    break
                shift = max(shift, factor.eigenvalues.max() * least / power)
        return smooth, least
