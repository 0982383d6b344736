"""The papers' problem as they pose it: bounds on blocks of visibilities, with Φ in every iteration."""

import math

import numpy as np

from casapurify.core.arrays import Array, largest
from casapurify.errors import ParameterError
from casapurify.imaging.method import Task
from casapurify.imaging.paths.bounded import Bounded, chi2_bound
from casapurify.imaging.paths.penalised import first_peak
from casapurify.imaging.paths.whitened import Whitened
from casapurify.imaging.reports import BlocksReport
from casapurify.imaging.schedule import IN_BLOCKS, PENALISED
from casapurify.imaging.state import Estimate
from casapurify.model.fit import Fit
from casapurify.model.psf import WIDE_FIELD_PHASE
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.optim.operators.normal import Applied, Normal
from casapurify.optim.solvers.problem import Blocks

# The residual counts as on the bound within this share of it (Birdi et al. 2018, section 5.5).
_SLACK = 5e-3


class InBlocks(Bounded):
    """‖W^½(Φx − y)‖ ≤ ε_j on each block j, with Σ ε_j² the χ² bound at `variance` (Onose et al. 2016).

    Each process cuts the rows that it holds into its share of the blocks, and keeps their dual variables.
    """

    def __init__(self, estimate: Estimate[VisibilityTerm], task: Task, variance: float) -> None:
        super().__init__(estimate, task, IN_BLOCKS)
        data, sky = estimate.data.changed(nuisance=None), estimate.sky
        self.variance = variance
        self._bound = variance * chi2_bound(data.freedom)
        self._holders = data.samples.holders
        self._operator = operator = Whitened.of(data.less(sky.with_image(np.zeros_like(sky.image))))

        samples_here = np.count_nonzero(operator.used)
        blocks_here = math.ceil(task.method.blocks / self._holders.processes)
        if min(self._holders.gather(samples_here)) < blocks_here:
            raise ParameterError("There are fewer samples than blocks on a rank. Use fewer blocks or fewer ranks.")
        self._balls = operator.balls(self._bound * 2 * samples_here / data.statistics.count, blocks_here)

        normal: Normal = data.fast_normal(None, wide=True)
        peak = largest(sky.image) or first_peak(estimate.fit.residual, normal)
        if data.w_phase > WIDE_FIELD_PHASE or data.equation.differs_by_row:
            normal = Applied(lambda image: operator.adjoint(operator.forward(image)), normal)
        weight = 1 / (PENALISED.penalty * math.sqrt(variance))
        blocks = Blocks(operator, self._balls, normal, weight=weight, seed=self._holders.index)
        self.start(self.regulariser.problem(blocks, IN_BLOCKS.threshold_share * peak))

    def delta_floor(self, x: Array) -> float:
        """The noise floor of Carrillo et al. (2012), which here is the noise of the dirty image."""
        return math.sqrt(self.variance)

    def check_bound(self, image: Array) -> tuple[float, bool]:
        self.progress.major_cycles += 1
        here = self._balls.distances(self._operator.forward(image)), self._balls.radii
        distances, radii = np.concatenate(self._holders.gather(np.array(here)), axis=1)
        is_inside = np.maximum(distances - radii, 0) @ radii < _SLACK * self._bound
        # Unless the empty image fits, the minimiser touches a bound.
        touches = np.max(distances / radii) > 1 - _SLACK or not image.any()
        return float(distances @ distances), bool(is_inside and touches)

    def report(self, fit: Fit) -> BlocksReport:
        blocks = len(self._balls.radii) * self._holders.processes
        return BlocksReport(**self.against_bound(fit, self._bound), blocks=blocks)
