"""Which points are due to be fitted again."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.model.fit import Fit
from casapurify.points import thresholds
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky


@dataclass(frozen=True, eq=False)
class LastFit:
    """`residuals` (plane, 4, point) are the pixels around each point, as the last fit of that point left them."""

    points: Points
    grid: Grid
    residuals: Array

    @classmethod
    def of(cls, grid: Grid, points: Points, residual: Array) -> "LastFit":
        return cls(points, grid, _around(grid, points, residual))

    def after(self, earlier: "LastFit") -> "LastFit":
        """Points that have not moved since the earlier fit were left out of this one, and keep their residuals."""
        numbers = earlier.points.numbers_of(self.points)
        return LastFit(self.points, self.grid, np.where(numbers < 0, self.residuals, earlier.residuals[..., numbers]))

    def staleness(self, grid: Grid, sky: Sky, fit: Fit, patience: float) -> Array:
        """Return how far the residual has changed around each point, over the change that makes it due.

        That is `patience` σ for a point that lies on the pixels' emission.
        """
        if self.points is not sky.points or self.grid != grid:
            return np.full(len(sky.points), np.inf)
        is_on_pixels = _around(grid, sky.points, sky.image)[0].any(axis=0)
        limits = fit.noise * np.where(is_on_pixels, patience, thresholds.REFIT_DUE)
        return np.abs(_around(grid, sky.points, fit.residual) - self.residuals).max(axis=(0, 1)) / limits


def _around(grid: Grid, points: Points, image: Array) -> Array:
    """Return the pixels (plane, 4, point) around each point in its planes, or zeros for one beyond the image."""
    image = image[: len(points.fluxes)]
    inside = grid.contains(points.places)
    y, x, _ = grid.neighbours(points.places[inside])
    values = np.zeros((len(image), 4, len(points)), image.dtype)
    values[..., inside] = image[:, y, x]
    return values
