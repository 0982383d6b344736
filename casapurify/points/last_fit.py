"""Which points are due to be fitted again."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.likelihood.likelihood import Likelihood
from casapurify.points import thresholds
from casapurify.sky.model import Sky
from casapurify.sky.points import Points


@dataclass(frozen=True, eq=False)
class LastFit:
    """`around` (plane, 4, point) is the residual beside each point, as the last fit of that point left it."""

    points: Points
    grid: Grid
    around: Array

    @classmethod
    def of(cls, likelihood: Likelihood, points: Points, residual: Array) -> "LastFit":
        return cls(points, likelihood.grid, _around(likelihood, points, residual))

    def after(self, earlier: "LastFit") -> "LastFit":
        """Points that have not moved since were left out of this fit."""
        numbers = earlier.points.numbers_of(self.points)
        return LastFit(self.points, self.grid, np.where(numbers < 0, self.around, earlier.around[..., numbers]))

    def staleness(self, likelihood: Likelihood, sky: Sky, residual: Array, sigma: float, patience: float) -> Array:
        """How far the residual has changed around each point, over what matters: `patience` σ for one on pixels."""
        if self.points is not sky.points or self.grid != likelihood.grid:
            return np.full(len(sky.points), np.inf)
        covered = _around(likelihood, sky.points, sky.pixels)[0].any(axis=0)
        limits = sigma * np.where(covered, patience, thresholds.REFIT_DUE)
        return np.abs(_around(likelihood, sky.points, residual) - self.around).max(axis=(0, 1)) / limits


def _around(likelihood: Likelihood, points: Points, image: Array) -> Array:
    """(plane, 4, point): the pixels around each point, or zeros for one beyond the image."""
    inside, values = likelihood.grid.contains(points.places), np.zeros((len(image), 4, len(points)), image.dtype)
    y, x, _ = likelihood.grid.neighbours(points.places[inside])
    values[..., inside] = likelihood.tile.at(image, y, x)
    return values
