"""What each path says of the problem that it solved. The fields are keys of the summary."""

from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class Report:
    """With nothing solved there is nothing to say.

    If only `islands` were iterated on, `window` is the central [x, y] pixels that hold them.
    """

    window: list[int] | None = field(default=None, kw_only=True)
    islands: int | None = field(default=None, kw_only=True)

    def record(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in asdict(self).items()
            if name not in ("window", "islands") or value is not None
        }


@dataclass(frozen=True, eq=False)
class PenalisedReport(Report):
    penalty: float  # λ, in Jy/beam
    normal: str = "toeplitz"
    problem: str = "penalised"


@dataclass(frozen=True, eq=False)
class BoundedReport(Report):
    bound: float  # ε, in the units of the file's weights
    residual_over_bound: float
    problem: str = field(default="constrained", kw_only=True)


@dataclass(frozen=True, eq=False)
class BlocksReport(BoundedReport):
    blocks: int
    normal: str = "toeplitz"


@dataclass(frozen=True, eq=False)
class LowRankReport(BoundedReport):
    rank: int
    misfit_over_noise: float | None
    noise_measured: bool
    normal: str = "lowrank"
