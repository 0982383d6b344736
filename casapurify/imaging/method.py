"""What the user chose about the method, and what a run gives back."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from casapurify.core.arrays import Array
from casapurify.likelihood.likelihood import Fit


@dataclass(frozen=True)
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
    for_calibration: bool = False

    @property
    def splits_data(self) -> bool:
        return self.blocks > 1 or self.solver == "rpd"


@dataclass(eq=False)
class Progress:
    """All that a run needs to go on from where it is."""

    model: Array
    rounds: int = 0
    iterations: int = 0
    major_cycles: int = 0
    reweightings: int = 0
    delta: Array | None = None
    history: list[dict[str, float]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Solution:
    """`variance` is that of one real component in the likelihood's units, and also that of the dirty image."""

    progress: Progress
    fit: Fit
    variance: float
    converged: bool
    stop: str
    report: dict[str, Any]

    @property
    def model(self) -> Array:
        return self.progress.model


class Observer(Protocol):
    """Hears of a run's progress."""

    def stepped(self, iterations: int) -> None: ...

    def finished_round(self, stokes: str, progress: Progress) -> None: ...


class Unobserved:
    def stepped(self, iterations: int) -> None:
        """Nobody listens."""

    def finished_round(self, stokes: str, progress: Progress) -> None:
        """Nobody listens."""
