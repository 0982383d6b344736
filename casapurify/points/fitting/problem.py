"""χ² as a function of some points, with the rest of the sky held still."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.products import Products
from casapurify.model.misfit import weighted_residual
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky


@dataclass(frozen=True, eq=False)
class PointsProblem:
    """χ²(points) = ‖y − V(held) − V(points)‖²_W, where `data` is the data term of the whole sky.

    The prediction of the `held` sky may be `rough`. It is made through `data`, which keeps it for the next pass.
    """

    data: VisibilityTerm
    held: Sky
    rough: bool

    @cached_property
    def remainder(self) -> VisibilityTerm:
        """The data term with the held sky taken out."""
        return self.data.less(self.held, self.rough)

    def holding(self, points: Points) -> "PointsProblem":
        """Return the problem in which these points are held as well."""
        return replace(self, held=self.held.with_points(Points.joined([self.held.points, points])))

    def chi2_and_slopes(self, points: Points) -> tuple[float, Array]:
        """Return χ², and `Points.gradient` of the weighted residual: (plane, 6, point)."""
        remainder = self.remainder
        chi2 = np.zeros(1)
        slopes = np.zeros((len(points.fluxes), 6, len(points)))

        def add(chunk: Products) -> None:
            residual = chunk.data - remainder.expected(chunk, points)
            weighted, misfit = weighted_residual(residual, chunk.weights)
            factor = chunk.unit / remainder.weight
            chi2[0] += factor * misfit.chi2
            slopes[:] += factor * points.gradient(remainder.aperture(chunk), chunk.to_stokes(weighted))

        total_chi2, total_slopes = remainder.samples.accumulate(add, chi2, slopes)
        return float(total_chi2[0]), total_slopes
