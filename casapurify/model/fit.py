"""How well a sky fits the data, and the noise that this shows."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.noise import robust_deviation
from casapurify.optim.operators.operator import Operator


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """The residual image Φ†W(y − V) and χ² = ‖y − V‖²_W, for the sky's visibilities V.

    The weights W are scaled so that the PSF peaks at one. The residual is then in Jy/beam, and its variance under pure
    noise is χ² over the degrees of freedom.
    """

    residual: Array  # (plane, y, x)
    chi2: float
    freedom: float
    least_noise: float
    """What rounding, or the errors of the rest of the field, put into the residual."""
    worst_term: float = 0.0
    """The largest of the terms of χ². Only a pass over the data knows it."""
    squared_terms: float = 0.0
    """The sum of their squares, likewise."""
    is_exact: bool = True
    """False if it may be out by a part of the noise, which serves in the middle of a solve."""

    @property
    def thermal_noise(self) -> float:
        """Of the residual image in Jy/beam, as the scatter of the visibilities implies it."""
        return max(math.sqrt(max(self.chi2, 0) / max(self.freedom, 1)), self.least_noise)

    @cached_property
    def noise(self) -> float:
        """The thermal noise or, while sidelobes are left, the scatter of the residual image itself."""
        return max(self.thermal_noise, robust_deviation(self.residual[0]))

    def after(self, move: Array, normal: Operator) -> "Fit":
        """What a normal operator N foresees once the pixels have moved by Δ: r − NΔ, and χ² − 2Δᵀr + ΔᵀNΔ."""
        residual = self.residual - normal.forward(move)
        gain = float(np.sum(move * (residual + self.residual), dtype=float))
        return replace(self, residual=residual, chi2=max(self.chi2 - gain, 0.0), is_exact=False)


@dataclass(frozen=True, eq=False)
class Nuisance:
    """Linear parameters θ of the data, y = Φx + Tθ, which are set to their best values for every image x.

    With the Hessian of θ factored as CCᵀ, `modes` (k, plane, y, x) are the rows of C⁻¹T†WΦ and `scores`
    is C⁻¹T†Wy. The fit of θ then takes ‖scores − modes·x‖² off χ², which `offset` raises by θ's prior.
    """

    modes: Array
    scores: Array
    offset: float

    def projected_out(self, fit: Fit, image: Array) -> Fit:
        best = self.scores - np.tensordot(self.modes, image, 3)
        return replace(
            fit,
            residual=fit.residual - np.tensordot(best, self.modes, 1),
            chi2=fit.chi2 + self.offset - float(best @ best),
            freedom=fit.freedom - len(self.scores),
        )
