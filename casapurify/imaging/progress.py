"""How far a run has come, how a solve has ended, and who hears of that."""

import math
from dataclasses import dataclass, field

from casapurify.core.arrays import Array, largest
from casapurify.imaging.reports import Report
from casapurify.model.fit import Fit
from casapurify.sky.sky import Sky

CONVERGED = "converged"
ITERATION_LIMIT = "iteration limit"
STALLED = "no further convergence"


@dataclass(eq=False)
class Progress:
    """All that a run needs to go on from where it is."""

    sky: Sky
    rounds: int = 0
    iterations: int = 0
    major_cycles: int = 0
    reweightings: int = 0
    delta: Array | None = None
    """δ of the prior's weights, for each plane."""
    history: list[dict[str, float]] = field(default_factory=list)
    smearing: dict[str, bool] = field(default_factory=dict)
    """Which kinds the points were fitted with."""

    def forget_weights(self) -> None:
        """Have the prior's weights found afresh, as those of a faulty image would preserve its faults."""
        self.rounds = 0
        self.reweightings = 0
        self.delta = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """The end of one solve for the pixels. `variance` is that of the dirty image, as the solve has measured it."""

    sky: Sky
    fit: Fit
    variance: float
    stop: str
    report: Report

    @property
    def converged(self) -> bool:
        return self.stop == CONVERGED

    @property
    def iterated(self) -> bool:
        """False if the sky is still the one that was given."""
        return type(self.report) is not Report

    def excess(self) -> tuple[float, float]:
        """The residual's rms and peak, over the noise that the scatter of the visibilities implies."""
        residual = self.fit.residual[0]
        sigma = math.sqrt(self.variance)
        return float(residual.std(dtype=float)) / sigma, largest(residual) / sigma


class Observer:
    """Hears of a run's progress. This one ignores it."""

    def stepped(self, iterations: int) -> None:
        """The solver has taken some more iterations."""

    def finished_round(self, stokes: str, progress: Progress) -> None:
        """A round has ended, and a run could go on from here."""
