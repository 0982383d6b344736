"""The default path for a field of few beams: the constrained problem, on the low-rank normal operator."""

import math

import numpy as np

from casapurify.core.arrays import Array, largest
from casapurify.core.windows import whole
from casapurify.errors import SolverError
from casapurify.imaging.method import Task
from casapurify.imaging.paths import brightness_field
from casapurify.imaging.paths.bounded import Bounded, chi2_bound
from casapurify.imaging.paths.brightness_field import BrightnessField, remoteness
from casapurify.imaging.reports import LowRankReport
from casapurify.imaging.schedule import FEW_BEAMS
from casapurify.imaging.state import Estimate
from casapurify.jones.chain import Chain
from casapurify.model.equation.through_terms import Sequential
from casapurify.model.fit import Fit
from casapurify.model.visibility_term import VisibilityTerm, exact_normal
from casapurify.optim.operators.lowrank import KERNEL_ACCURACY, LowRank, ProlateBasis
from casapurify.optim.operators.toeplitz import kernel_grid
from casapurify.optim.proximal.ellipsoid import Ellipsoid
from casapurify.optim.proximal.pixelwise import Signed

# A w-phase in radians below which the convolution is exact enough to factor.
_NEGLIGIBLE_W_PHASE = 1e-6
# The factor cannot fit the data more closely than this share of their amplitude.
_FINEST_NOISE = 1e-5
# With fewer degrees of freedom than this beyond the rank, the weights are trusted for the noise.
_FEWEST_SPARE = 20
# The share of a degree of freedom that a fitted gain takes up. The rest is left by its prior, and the common phase.
_ABSORBED = 0.85
# A model is within the bound if its misfit is below this many times it.
_SLACK = 1.2


def band_limits(data: VisibilityTerm) -> tuple[float, float]:
    """The (v, u) that the data reach, with the chirp that w adds across the field."""
    longest = data.statistics.longest
    chirp = longest.w * data.grid.corner
    return longest.v + chirp, longest.u + chirp


def has_w_terms(data: VisibilityTerm) -> bool:
    """Whether they matter where there may be emission."""
    return (data.part.w_phase(data.statistics.longest.w) if data.part else data.w_phase) > _NEGLIGIBLE_W_PHASE


def factorise(data: VisibilityTerm) -> LowRank:
    """Φ†WΦ = UΛUᵀ for a flat sky, with the data's Mueller term and nuisance parameters."""
    bare = data.with_equation(accuracy=KERNEL_ACCURACY, chain=Chain())
    basis = ProlateBasis(data.grid, band_limits(data), data.part)
    if has_w_terms(data):
        gram = basis.gram_of(exact_normal(bare), data.stokes_planes)
    else:
        gram = basis.gram_of_kernels(bare.psf.on(kernel_grid(data.grid)), data.stokes_planes)
    factor = LowRank.from_gram(basis, gram, data.stokes_planes)
    if responses := data.equation.mean_response(view=0, frequency=None, window=whole(data.grid.shape)):
        factor = factor.after(Sequential(responses))
    return factor.without(data.nuisance.modes) if data.nuisance else factor


class FewBeams(Bounded):
    """χ² = floor + ‖Λ^½Uᵀx − c‖², so the noise bound is an ellipsoid with an exact projection.

    No image can reach the floor's degrees of freedom, so they measure the noise whatever the scale of the
    weights. With calibration errors, meeting the noise bound takes a Lagrange multiplier far above the
    usual one, and fills the image with artefacts. So the first, unweighted, problem caps the multiplier,
    and the misfit that it is left with becomes the bound of the reweighted ones.
    """

    def __init__(self, estimate: Estimate[VisibilityTerm], task: Task) -> None:
        data, sky = estimate.data, estimate.sky
        # Far below the beam, reweighting turns the ramps of a TV image into terraces.
        makes_terraces = task.method.reweights is None and task.regulariser(sky, data.nthreads).has_gradient
        if task.method.for_calibration or makes_terraces:
            task = task.with_method(reweights=0)
        super().__init__(estimate, task, FEW_BEAMS)
        self.factor = factor = factorise(data)

        no_pixels = data.with_equation(accuracy=KERNEL_ACCURACY).fit(sky.with_image(np.zeros(sky.image.shape)))
        dirty_coordinates = factor.analyse(no_pixels.residual)
        centre = dirty_coordinates / np.sqrt(factor.eigenvalues)
        self._floor = max(no_pixels.chi2 - float(centre @ centre), 0.0)
        # A weak prior is meant to fit closely. The last image would fill with a haze if it underrated the noise.
        absorbed = 0 if self.method.for_calibration else _ABSORBED * data.fitted_values
        spare = data.freedom - factor.rank - absorbed
        self._noise_is_measured = bool(spare >= _FEWEST_SPARE)
        variance = self._floor / spare if self._noise_is_measured else 1 / data.weight
        self.variance = max(variance, _FINEST_NOISE**2 * no_pixels.chi2 / factor.rank)

        epsilon = self.method.epsilon
        self._noise_bound = self.variance * chi2_bound(factor.rank)
        bound = self._noise_bound if epsilon is None else self._papers_bound(epsilon)
        self._ellipsoid = Ellipsoid(factor.analyse, factor.synthesise, factor.eigenvalues, centre, bound)
        self._bound_is_open = epsilon is None
        self._misfit = self._ellipsoid.misfit(sky.image) if self.progress.reweightings else 0.0

        # A smooth image that roughly fits gives a first guess at the model's peak, with room to sharpen.
        smooth = factor.synthesise(dirty_coordinates / (factor.eigenvalues + 1e-2 * factor.eigenvalues.max()))
        peak = largest(sky.image) or 3 * largest(smooth) or 1.0
        self.start(self.regulariser.problem(self._ellipsoid, FEW_BEAMS.threshold_share * peak))

    def prepare(self, x: Array) -> None:
        super().prepare(x)
        ellipsoid = self._ellipsoid
        if self.method.epsilon is None:
            # The steepest slope that the data resolve is the model's peak over one fringe of the longest baseline.
            peak = self.solver.problem.threshold / FEW_BEAMS.threshold_share
            self.regulariser.prefer_ramps(float(peak / math.sqrt(math.prod(self._fringe))))
        if self._is_default and x[0].max() > 0:
            # A haze costs the wavelets nothing and no long baseline sees it, yet it lets ripples fit the noise.
            self.regulariser.pixelwise.charge = FEW_BEAMS.far_charge * remoteness(x[0], self._fringe)
        if self.method.for_calibration:
            ellipsoid.bound = 0.0
            ellipsoid.weight = 1 / (FEW_BEAMS.calibration_penalty * math.sqrt(self.variance))
        elif self._bound_is_open and self.progress.reweightings:
            ellipsoid.bound = max(self._noise_bound, self._misfit)
            ellipsoid.weight = np.inf
            self._bound_is_open = False
        elif self._bound_is_open:
            misfit_rms = math.sqrt(max(self.variance, self._misfit / self.factor.rank))
            ellipsoid.weight = 1 / (FEW_BEAMS.least_penalty * misfit_rms)

    def delta_floor(self, x: Array) -> Array:
        return FEW_BEAMS.delta_floor * self.regulariser.largest(x)

    def check_bound(self, image: Array) -> tuple[float, bool]:
        self._misfit = self._ellipsoid.misfit(image)
        return self._floor + self._misfit, self._bound_is_open or self._misfit < _SLACK * self._ellipsoid.bound

    def finish(self, image: Array) -> Array:
        """With the default method, the mean image under a Gaussian prior that this one shapes."""
        ellipsoid = self._ellipsoid
        is_positive = not isinstance(self.regulariser.physical, Signed) and image[0].max() > 0
        is_affordable = self.factor.rank * self.estimate.data.grid.size <= brightness_field.MOST_VALUES
        if not (self._is_default and is_positive and is_affordable):
            return image
        variance = self.variance * ellipsoid.bound / self._noise_bound
        mean = BrightnessField(self.factor, ellipsoid, variance, self._fringe).mean(
            image, self.regulariser.physical, least_misfit=ellipsoid.bound - self._noise_bound
        )
        if ellipsoid.misfit(mean) > _SLACK * ellipsoid.bound:
            return image
        self._misfit = ellipsoid.misfit(mean)
        return mean

    def report(self, fit: Fit) -> LowRankReport:
        bound = max(self._ellipsoid.bound, self._misfit) if self._bound_is_open else self._ellipsoid.bound
        return LowRankReport(
            **self.against_bound(fit, self._floor + bound),
            rank=self.factor.rank,
            misfit_over_noise=self._misfit / self._noise_bound if self.method.epsilon is None else None,
            noise_measured=self._noise_is_measured,
        )

    @property
    def _is_default(self) -> bool:
        return self.method.prior == "sara" and self.method.reweights is None and self.method.epsilon is None

    @property
    def _fringe(self) -> tuple[float, float]:
        """That of the longest baseline, in pixels along y and x."""
        data = self.estimate.data
        return 1 / (data.statistics.longest.distance * data.grid.dy), 1 / (
            data.statistics.longest.distance * data.grid.dx
        )

    def _papers_bound(self, multiple: float) -> float:
        """What is left of a multiple of the χ² bound once the floor is taken off."""
        data = self.estimate.data
        papers = chi2_bound(data.freedom) / data.weight
        if multiple**2 * papers <= self._floor:
            raise SolverError(
                "No image of this field meets the noise bound: the best one leaves "
                f"{math.sqrt(self._floor / papers):.4g} times the 'chi2' bound. The weights overstate the precision, "
                "or the field is too small. Use epsilon='auto' or a larger number."
            )
        return multiple**2 * papers - self._floor
