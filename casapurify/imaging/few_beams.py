"""The default path for a field of few beams: the constrained problem on the low-rank operator."""

from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.errors import SolverError
from casapurify.imaging.bounded import Bounded
from casapurify.imaging.brightness_field import MOST_VALUES, BrightnessField
from casapurify.imaging.method import Method, Progress
from casapurify.imaging.path import chi2_bound
from casapurify.imaging.reports import LowRankReport
from casapurify.imaging.schedule import FEW_BEAMS
from casapurify.likelihood.likelihood import Fit, Likelihood
from casapurify.optim.operators.lowrank import KERNEL_ACCURACY, Band, LowRank
from casapurify.optim.operators.toeplitz import kernel_grid
from casapurify.optim.proximal.ellipsoid import Ellipsoid
from casapurify.optim.proximal.pixelwise import Signed
from casapurify.optim.solvers.solver import Solver
from casapurify.priors.regulariser import Regulariser

# A w-phase in radians below which the convolution is exact enough to factor.
NEGLIGIBLE_W_PHASE = 1e-6
_FINEST_NOISE = 1e-5
# With fewer degrees of freedom than this beyond the rank, the weights are trusted for the noise.
_FEWEST_SPARE = 20
# A model is within the bound if its misfit is below this many times it.
_SLACK = 1.2


def band_limits(likelihood: Likelihood) -> tuple[float, float]:
    """The (v, u) that the data reach, with the chirp that w adds across the field."""
    u, v, w = likelihood.statistics.longest[:3]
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
    weights. With calibration errors, meeting the noise bound takes a Lagrange multiplier far above the
    usual one, and fills the image with artefacts. So the first, unweighted, problem caps the multiplier,
    and the misfit that it is left with becomes the bound of the reweighted ones.
    """

    schedule = FEW_BEAMS

    def __init__(self, likelihood: Likelihood, regulariser: Regulariser, method: Method, progress: Progress) -> None:
        super().__init__(likelihood, regulariser, method, progress)
        self.factor = factor = factorise(likelihood)
        empty = replace(likelihood, accuracy=KERNEL_ACCURACY).fit(np.zeros(likelihood.shape))
        seen = factor.analyse(empty.residual)
        centre = seen / np.sqrt(factor.eigenvalues)
        self._floor = max(empty.chi2 - float(centre @ centre), 0.0)
        spare = likelihood.freedom - factor.rank
        self._noise_measured = spare >= _FEWEST_SPARE
        variance = self._floor / spare if self._noise_measured else 1 / likelihood.weight
        self.variance = max(variance, _FINEST_NOISE**2 * empty.chi2 / factor.rank)
        self._noise_bound = self.variance * chi2_bound(factor.rank)
        bound = self._noise_bound if method.epsilon is None else self._papers_bound(method.epsilon)
        self._ellipsoid = Ellipsoid(factor.analyse, factor.synthesise, factor.eigenvalues, centre, bound)
        self._adapting = method.epsilon is None
        self._misfit = self._ellipsoid.misfit(progress.pixels) if progress.reweightings else 0.0
        smooth = factor.synthesise(seen / (factor.eigenvalues + 1e-2 * factor.eigenvalues.max()))
        peak = float(np.abs(progress.pixels).max()) or 3 * float(np.abs(smooth).max()) or 1.0
        self.problem = regulariser.problem(self._ellipsoid, self.schedule.threshold_share * peak)

    def prepare(self, solver: Solver, x: Array) -> None:
        super().prepare(solver, x)
        if self.method.epsilon is None:
            # The steepest slope that the data resolve: the model's peak over one fringe of the longest baseline.
            fringes = self.likelihood.statistics.longest[3] * np.sqrt(self.likelihood.grid.dx * self.likelihood.grid.dy)
            self.regulariser.prefer_ramps(float(self.problem.threshold / self.schedule.threshold_share * fringes))
        if self.method.for_calibration:
            self._ellipsoid.bound, self._ellipsoid.weight = (
                0.0,
                1 / (FEW_BEAMS.calibration_penalty * np.sqrt(self.variance)),
            )
        elif self._adapting and self.progress.reweightings:
            self._ellipsoid.bound, self._ellipsoid.weight = max(self._noise_bound, self._misfit), np.inf
            self._adapting = False
        elif self._adapting:
            self._ellipsoid.weight = 1 / (
                FEW_BEAMS.least_penalty * np.sqrt(max(self.variance, self._misfit / self.factor.rank))
            )

    def delta_floor(self, x: Array) -> Array:
        return FEW_BEAMS.delta_floor * self.regulariser.largest(x)

    def measure(self, model: Array) -> tuple[float, bool]:
        self._misfit = self._ellipsoid.misfit(model)
        return self._floor + self._misfit, self._adapting or self._misfit < _SLACK * self._ellipsoid.bound

    def finish(self, model: Array) -> Array:
        method, grid, ellipsoid = self.method, self.likelihood.grid, self._ellipsoid
        default = method.prior == "sara" and method.reweights is None and method.epsilon is None
        positive = not isinstance(self.regulariser.physical, Signed) and model[0].max() > 0
        if method.for_calibration or not (default and positive) or self.factor.rank * grid.size > MOST_VALUES:
            return model
        fringe = 1 / self.likelihood.statistics.longest[3]
        field = BrightnessField(
            self.factor,
            ellipsoid,
            self.variance * ellipsoid.bound / self._noise_bound,
            (fringe / grid.dy, fringe / grid.dx),
        )
        mean = self.likelihood.ranks.agree(
            field.mean(model, self.regulariser.physical, ellipsoid.bound - self._noise_bound)
        )
        if ellipsoid.misfit(mean) > _SLACK * ellipsoid.bound:
            return model
        self._misfit = ellipsoid.misfit(mean)
        return mean

    def report(self, fit: Fit) -> LowRankReport:
        bound = max(self._ellipsoid.bound, self._misfit * self._adapting)
        misfit = self._misfit / self._noise_bound if self.method.epsilon is None else None
        return LowRankReport(
            *self.against_bound(fit, self._floor + bound), self.factor.rank, misfit, bool(self._noise_measured)
        )

    def _papers_bound(self, multiple: float) -> float:
        papers = chi2_bound(self.likelihood.freedom) / self.likelihood.weight
        if multiple**2 * papers <= self._floor:
            raise SolverError(
                f"No image of this field meets the noise bound: the best one leaves "
                f"{np.sqrt(self._floor / papers):.4g} "
                "times the 'chi2' bound. The weights overstate the precision, or the field is too small. Use "
                "epsilon='auto' or a larger number."
            )
        return multiple**2 * papers - self._floor
