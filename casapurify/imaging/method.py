"""What the user chose about the method, and what a run gives back."""

from dataclasses import dataclass, field, replace
from typing import Protocol

from casapurify.core.arrays import Array
from casapurify.core.tile import Tile
from casapurify.imaging.reports import Report
from casapurify.likelihood.likelihood import Fit, Likelihood
from casapurify.sky.model import Sky


@dataclass(frozen=True, eq=False)
class Method:
    """None stands for 'auto'. `epsilon` is a multiple of the χ² bound."""

    solver: str = "sdmm"
    prior: str = "sara"
    reweights: int | None = None
    neighbourhood: int | None = None
    constraint: str = "none"
    epsilon: float | None = None
    normal: str | None = None
    blocks: int = 1
    niter: int | None = None
    points: bool = False
    for_calibration: bool = False

    @property
    def splits_data(self) -> bool:
        return self.blocks > 1 or self.solver == "rpd"

    @property
    def is_the_papers(self) -> bool:
        """A noise bound or blocks ask for their own problem, which has pixels alone and trusts every sample."""
        return self.epsilon is not None or self.splits_data


@dataclass(eq=False)
class Progress:
    """All that a run needs to go on from where it is."""

    sky: Sky
    rounds: int = 0
    iterations: int = 0
    major_cycles: int = 0
    reweightings: int = 0
    delta: Array | None = None
    history: list[dict[str, float]] = field(default_factory=list)

    @property
    def pixels(self) -> Array:
        return self.sky.pixels

    def with_pixels(self, pixels: Array) -> "Progress":
        return replace(self, sky=replace(self.sky, pixels=pixels))

    def note_round(self, likelihood: Likelihood, change: float, chi2: float) -> None:
        self.history.append({
            "iteration": self.iterations, "change": change, "flux": self.sky.flux(likelihood.grid, likelihood.tile),
            "chi2_reduced": chi2 * likelihood.weight / max(likelihood.freedom, 1),
        })  # fmt: skip

    def unweighted(self) -> "Progress":
        """With the prior's weights to be found afresh, as those of a faulty image would preserve its faults."""
        return replace(self, rounds=0, reweightings=0, delta=None)


@dataclass(frozen=True, eq=False)
class Solution:
    """`variance` is that of one real component in the likelihood's units, and also that of the dirty image."""

    progress: Progress
    fit: Fit
    variance: float
    converged: bool
    stop: str
    report: Report

    @property
    def sky(self) -> Sky:
        return self.progress.sky

    def excess(self, tile: Tile) -> tuple[float, float]:
        """The residual's rms and peak, over the noise that the scatter of the visibilities implies."""
        residual, sigma = self.fit.residual[0], self.variance**0.5
        return tile.deviation(residual) / sigma, tile.largest(residual) / sigma

    @property
    def iterated(self) -> bool:
        """False if the sky is still the one that was given."""
        return type(self.report) is not Report


class Observer(Protocol):
    """Hears of a run's progress."""

    def stepped(self, iterations: int) -> None: ...

    def finished_round(self, stokes: str, progress: Progress, tile: Tile) -> None:
        """On every rank. The pixels are those of its `tile`."""


class Unobserved:
    def stepped(self, iterations: int) -> None:
        """Nobody listens."""

    def finished_round(self, stokes: str, progress: Progress, tile: Tile) -> None:
        """Nobody listens."""
