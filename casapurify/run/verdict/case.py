"""All that a test for a cause may look at."""

from dataclasses import dataclass
from functools import cached_property

from casapurify.core.arrays import Array
from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State
from casapurify.model.flux_error import FluxError
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.run.context import Channel
from casapurify.run.verdict.evidence import Evidence

# In σ: noise stays below this.
_NOISE_PEAK = 6.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    """A group of Stokes parameters that has been solved. `beam_width` is the beam's deviation in pixels."""

    channel: Channel
    state: State
    solution: Solution
    evidence: Evidence
    flux: FluxError
    """That of the first Stokes parameter."""
    beam_width: float

    @cached_property
    def data(self) -> VisibilityTerm:
        """With the job's quicker gridder."""
        return self.state.data.with_gridder(self.channel.equation.backend.gridder)

    @property
    def residual(self) -> Array:
        """(y, x): its first plane."""
        return self.solution.fit.residual[0]

    @property
    def least_peak(self) -> float:
        """In Jy/beam: the least that a peak of the residual must have to stand out."""
        return _NOISE_PEAK * self.solution.fit.noise
