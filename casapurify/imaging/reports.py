"""What each path says of the problem that it solved. The fields are keys of the summary."""

from dataclasses import asdict, field
from typing import Any

from casapurify.core.record import record


@record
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


@record
class PenalisedReport(Report):
    penalty: float  # λ, in Jy/beam
    normal: str = "toeplitz"
    problem: str = "penalised"


@record
class BoundedReport(Report):
    bound: float  # ε, in the units of the file's weights
    residual_over_bound: float
    problem: str = field(default="constrained", kw_only=True)


@record
class BlocksReport(BoundedReport):
    blocks: int
    normal: str = "toeplitz"


@record
class LowRankReport(BoundedReport):
    rank: int
    misfit_over_noise: float | None
    noise_measured: bool
    normal: str = "lowrank"
