"""What the user chose about the method, and the problem that it is applied to."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from casapurify.core.arrays import Array
from casapurify.priors.prior import Layout, Prior
from casapurify.priors.regulariser import Regulariser
from casapurify.sky.cone_in_band import solver_sections
from casapurify.sky.sky import Sky


@dataclass(frozen=True, kw_only=True)
class Method:
    """None stands for 'auto'. `epsilon` is a multiple of the χ² bound."""

    solver: str = "sdmm"
    prior: str | Callable[[Layout], Prior] = "sara"
    reweights: int | None = None
    neighbourhood: int | None = None
    constraint: str = "none"
    epsilon: float | None = None
    normal: str | None = None
    blocks: int = 1
    niter: int | None = None
    points: bool = False
    for_calibration: bool = False
    """Whether the image is only for solving gains against, which calls for a weaker prior."""

    @property
    def splits_data(self) -> bool:
        return self.blocks > 1 or self.solver == "rpd"

    @property
    def is_the_papers(self) -> bool:
        """A noise bound or blocks ask for the papers' problem, which has pixels alone and trusts every sample."""
        return self.epsilon is not None or self.splits_data


@dataclass(frozen=True, eq=False)
class Task:
    """The Stokes parameters that are solved together, how, and the pixels (y, x) where they may be non-zero."""

    stokes: str
    method: Method
    support: Array | None = None

    def with_method(self, **changes: Any) -> "Task":
        return replace(self, method=replace(self.method, **changes))

    def regulariser(self, sky: Sky, nthreads: int) -> Regulariser:
        """The prior and the constraint for this sky's pixels."""
        planes, ny, nx = sky.image.shape
        return Regulariser(
            self.method.prior,
            self.method.constraint,
            self.stokes,
            (ny, nx),
            self.support,
            neighbourhood=self.method.neighbourhood or 1,
            planes=planes,
            sections=solver_sections(sky.spectra) if sky.spectra and len(self.stokes) > 1 else None,
            nthreads=nthreads,
        )
