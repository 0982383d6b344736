"""The papers' problem as they pose it: bounds on blocks of visibilities, with Φ in every iteration."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.visibilities import in_wavelengths
from casapurify.errors import ParameterError
from casapurify.imaging.bounded import Bounded
from casapurify.imaging.method import Method, Progress
from casapurify.imaging.path import chi2_bound
from casapurify.imaging.penalised import first_peak
from casapurify.imaging.reports import BlocksReport
from casapurify.imaging.schedule import IN_BLOCKS, PENALISED
from casapurify.likelihood.convolution import WIDE_FIELD_PHASE, completed, convolution
from casapurify.likelihood.likelihood import Fit, Likelihood
from casapurify.model.measurement import Whitened
from casapurify.optim.operators.normal import Applied
from casapurify.optim.proximal.balls import Balls
from casapurify.optim.solvers.problem import Blocks
from casapurify.priors.regulariser import Regulariser

# The residual counts as on the bound within this share of it (Birdi et al. 2018, section 5.5).
_SLACK = 5e-3


def compact_blocks(u: Array, v: Array, count: int) -> Array:
    """Label the points with `count` blocks of equal size, by cutting the longer side in turn."""
    labels = np.zeros(len(u), np.intp)
    # A point and its mirror image measure the same thing, so fold them together.
    points = np.where(v < 0, -1, 1) * np.array([u, v])
    pending = [(np.arange(len(u)), 0, count)]
    while pending:
        members, first, parts = pending.pop()
        labels[members] = first
        if parts > 1:
            own = points[:, members]
            ordered = members[np.argsort(own[np.argmax(own.std(axis=1))])]
            cut = len(members) * (parts // 2) // parts
            pending += [(ordered[:cut], first, parts // 2), (ordered[cut:], first + parts // 2, parts - parts // 2)]
    return labels


@dataclass(frozen=True, eq=False)
class Stacked:
    """A rank's data as one whitened vector, W^½y, with W^½Φ and each entry's u and v in wavelengths."""

    operator: Whitened
    data: Array
    u: Array
    v: Array
    used: Array

    @classmethod
    def of(cls, likelihood: Likelihood) -> "Stacked":
        operators, scales, columns = [], [], []
        for operator, chunk, factor in likelihood.pieces():
            operators.append(operator)
            scales.append(scale := np.sqrt(chunk.weights * np.float32(factor)))
            u, v = (in_wavelengths(chunk.uvw[:, axis], chunk.frequencies).astype(np.float32) for axis in (0, 1))
            columns.append(
                [
                    np.ravel(own)
                    for own in np.broadcast_arrays(scale * likelihood.data_less_points(chunk), u, v, scale > 0)
                ]
            )
        joined = [np.concatenate(own) for own in zip(*columns, strict=True)] or [np.zeros(0, bool)] * 4
        return cls(Whitened(operators, scales, likelihood.ranks), *joined)

    def balls(self, bound: float, blocks: int = 1) -> Balls:
        """Compact blocks whose squared radii share `bound` in proportion to their samples."""
        labels = np.zeros(len(self.data), np.intp)
        labels[self.used] = compact_blocks(self.u[self.used], self.v[self.used], blocks)
        counts = np.bincount(labels[self.used], minlength=blocks)
        return Balls(self.data, np.sqrt(bound * counts / counts.sum()), labels)


class InBlocks(Bounded):
    """‖W^½(Φx − y)‖ ≤ ε_j on each block j, with Σ ε_j² the χ² bound at `variance` (Onose et al. 2016).

    Each rank cuts its own rows into its share of the blocks, and keeps their dual variables.
    """

    schedule = IN_BLOCKS

    def __init__(
        self, likelihood: Likelihood, regulariser: Regulariser, method: Method, progress: Progress, variance: float
    ) -> None:
        super().__init__(likelihood, regulariser, method, progress)
        ranks, self.variance = likelihood.ranks, variance
        self._bound = variance * chi2_bound(likelihood.freedom)
        stacked = Stacked.of(likelihood)
        self._operator, own_blocks = stacked.operator, -(-method.blocks // ranks.size)
        if min(ranks.collect(np.count_nonzero(stacked.used))) < own_blocks:
            raise ParameterError("There are fewer samples than blocks on a rank. Use fewer blocks or fewer ranks.")
        self._balls = stacked.balls(
            self._bound * 2 * np.count_nonzero(stacked.used) / likelihood.statistics.count, own_blocks
        )
        normal = completed(convolution(likelihood), likelihood)
        peak = float(np.abs(progress.pixels).max()) or first_peak(likelihood.fit(progress.pixels).residual, normal)
        if likelihood.w_phase > WIDE_FIELD_PHASE or likelihood.stations:
            normal = Applied(lambda image: self._operator.adjoint(self._operator.forward(image)), normal)
        blocks = Blocks(self._operator, self._balls, normal, 1 / (PENALISED.penalty * np.sqrt(variance)))
        self.problem = regulariser.problem(blocks, self.schedule.threshold_share * peak)

    def delta_floor(self, x: Array) -> float:
        """The noise floor of Carrillo et al. (2012), here the noise of the dirty image."""
        return float(np.sqrt(self.variance))

    def measure(self, model: Array) -> tuple[float, bool]:
        self.progress.major_cycles += 1
        distances = self._balls.distances(self._operator.forward(model))
        excess = np.maximum(distances - self._balls.radii, 0)
        chi2, outside = self.likelihood.ranks.total(np.array([distances @ distances, excess @ self._balls.radii]))
        # Unless the empty image fits, the minimiser touches a bound.
        nearest = max(self.likelihood.ranks.collect(np.max(distances / self._balls.radii)))
        return float(chi2), bool(outside < _SLACK * self._bound and (nearest > 1 - _SLACK or not model.any()))

    def report(self, fit: Fit) -> BlocksReport:
        return BlocksReport(*self.against_bound(fit, self._bound), len(self._balls.radii) * self.likelihood.ranks.size)
