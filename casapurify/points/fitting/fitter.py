"""Fitting a sky's points again and again, each time only those that need it."""

from collections.abc import Callable

import numpy as np

from casapurify.core.arrays import Array, largest
from casapurify.core.grid import Grid
from casapurify.model.fit import Fit
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.optim.proximal.pixelwise import Pixelwise, Signed
from casapurify.points import thresholds
from casapurify.points.clusters import clusters
from casapurify.points.coverage import Coverage
from casapurify.points.fitting.joint_fit import fit_points
from casapurify.points.fitting.last_fit import LastFit
from casapurify.points.fitting.problem import PointsProblem
from casapurify.points.sensitivity import strengths
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky

Tune = Callable[[VisibilityTerm, Points, float], Points]
"""Renews the points' carriers, given the data term with all else taken out, and its noise."""


class Fitter:
    """`physical` is the constraint on the fluxes, and `mask` (y, x) is where on the `grid` a point may stay."""

    def __init__(
        self, coverage: Coverage, grid: Grid, *, physical: type[Pixelwise], mask: Array | None, tune: Tune
    ) -> None:
        self._coverage = coverage
        self._grid = grid
        self._physical = physical
        self._mask = mask
        self._tune = tune
        self._last = LastFit(Points.none(1), grid, np.zeros((1, 4, 0)))

    def staleness(self, grid: Grid, sky: Sky, fit: Fit, patience: float) -> Array:
        """A point is due to be fitted again if this is above one. See `LastFit.staleness`."""
        return self._last.staleness(grid, sky, fit, patience)

    def refit(
        self, data: VisibilityTerm, sky: Sky, sigma: float, *, rough: bool, stale: Array | None = None
    ) -> tuple[Sky, Fit]:
        """Return the sky with its points fitted to a part of the noise `sigma`, and its fit. It costs one pass.

        `stale` says which of the last fit's points are due. The rest may then be left as they are.
        """
        problem = PointsProblem(data, sky.without_points(), rough)
        resting = None if stale is None else self._at_rest(data, sky.points, stale)
        if resting is None:
            points, is_finished = self._fitted(problem, sky.points, sigma)
        else:
            held = sky.points[resting]
            points, is_finished = self._fitted(problem.holding(held), sky.points[~resting], sigma)
            points = Points.joined([held, points])
            points = points[np.argsort(-strengths(data, points), kind="stable")]
        del problem
        sky = sky.with_points(points)
        fit = data.fit(sky, rough)
        latest = LastFit.of(data.grid, sky.points, fit.residual)
        if is_finished:
            self._last = latest if resting is None else latest.after(self._last)
        return sky, fit

    def _at_rest(self, data: VisibilityTerm, points: Points, stale: Array) -> Array | None:
        """Return which points can be left out of a fit, if so many can that it pays."""
        if not data.samples.in_memory or np.count_nonzero(~stale) < thresholds.FEWEST_AT_REST:
            return None
        numbers = self._last.points.numbers_of(points)
        resting = (numbers >= 0) & ~stale[numbers] & data.grid.contains(points.places)
        for members in clusters(self._coverage, points.places):
            resting[members] = resting[members].all()
        return resting if resting.mean() >= thresholds.LEAST_SHARE_AT_REST else None

    def _fitted(self, problem: PointsProblem, points: Points, sigma: float) -> tuple[Points, bool]:
        """Also returns whether the fit has gone down to the noise, as a rough one may not."""
        due = np.ones(len(points), bool)
        is_finished = True
        for _ in range(thresholds.MOST_TUNINGS):
            if not due.any():
                break
            held = points[~due]
            part = problem.holding(held) if len(held) else problem
            fitted, precision = fit_points(part, self._coverage, self._tune(part.remainder, points[due], sigma), sigma)
            is_lost = self._are_lost(points[due], fitted, sigma)
            points = self._sound(problem.data, Points.joined([fitted[~is_lost], held]), sigma)
            is_finished &= precision <= sigma
            due = _need_tuning(points, precision)
            # The others have made up for a point that is lost.
            if largest(fitted.fluxes[:, is_lost]) > thresholds.DEEPEST_HOLE * precision:
                due[:] = True
            # A bright point that moves would move the others.
            if due.any() and (due[0] or not problem.data.samples.in_memory):
                due[:] = True
        return points, is_finished

    def _are_lost(self, before: Points, fitted: Points, sigma: float) -> Array:
        """Which points a fit has thrown far from their places, or far below zero."""
        moves = np.linalg.norm((fitted.places - before.places) @ self._coverage.metric, axis=1)
        is_negative = fitted.fluxes[0] < -thresholds.DEEPEST_HOLE * sigma
        return (moves > thresholds.FARTHEST_MOVE) | (is_negative & (self._physical is not Signed))

    def _sound(self, data: VisibilityTerm, points: Points, sigma: float) -> Points:
        """Return those that obey the constraints and are still detected, from the brightest down."""
        fluxes = self._physical().prox(np.array(points.fluxes[:, None], order="C"), 1.0)[:, 0]
        # Noise in a curvature that is not detected would only add to that of the flux.
        curvatures = fluxes[2 * data.stokes_planes :]
        curvatures[np.abs(curvatures) < thresholds.FADED * sigma] = 0
        points = points.with_fluxes(fluxes)
        brightness = strengths(data, points)
        kept = brightness > thresholds.FADED * sigma
        if self._mask is not None:
            kept &= self._mask[self._grid.nearest(points.places)] & self._grid.contains(points.places)
        order = np.argsort(-brightness, kind="stable")
        return points[order[kept[order]]]


def _need_tuning(points: Points, sigma: float) -> Array:
    """A carrier that is out leaves a slope, and about slope²/flux unfitted. Return for which that stands out."""
    if points.band is None or points.band.terms == 1:
        return np.zeros(len(points), bool)
    fluxes, slopes = np.abs(np.split(points.fluxes, points.band.terms)[:2])
    return np.any(slopes**2 > sigma * fluxes.max(axis=0) + (thresholds.FADED * sigma) ** 2, axis=0)
