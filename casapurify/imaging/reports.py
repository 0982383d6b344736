"""What each minor cycle says of the problem that it solved. The fields are keys of the summary."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Report:
    """With nothing solved there is nothing to say."""

    def record(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class PenalisedReport(Report):
    penalty: float  # λ, in Jy/beam
    normal: str = "toeplitz"
    problem: str = "penalised"


@dataclass(frozen=True, kw_only=True)
class IslandsReport(PenalisedReport):
    islands: int
    window: list[int]  # the central [x, y] pixels that hold them


@dataclass(frozen=True, kw_only=True)
class BoundedReport(Report):
    bound: float  # ε, in the units of the file's weights
    residual_over_bound: float
    problem: str = "constrained"


@dataclass(frozen=True, kw_only=True)
class BlocksReport(BoundedReport):
    blocks: int
    normal: str = "toeplitz"


@dataclass(frozen=True, kw_only=True)
class LowRankReport(BoundedReport):
    rank: int
    misfit_over_noise: float | None
    noise_measured: bool
    normal: str = "lowrank"
