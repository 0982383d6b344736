"""Fitting all the points at once to the visibilities."""

from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.points import thresholds
from casapurify.points.blob_kernels import LEAST_SPREAD
from casapurify.points.blobs import sizes_squared, with_real_shapes
from casapurify.points.coverage import Coverage
from casapurify.points.fitting.hessian import hessians
from casapurify.points.fitting.lbfgs import minimise
from casapurify.points.fitting.problem import PointsProblem
from casapurify.points.sensitivity import plane_gains
from casapurify.sky.points import Points

# In radii: how far a point is expected to move, which damps the directions that the data hardly fix.
_USUAL_MOVE = 0.3
# In σ: a flux is expected to change by its whole value, or by this much if that is more.
_LEAST_FLUX_CHANGE = 10.0
_PHASE_CENTRE = np.zeros(2)


def fit_points(problem: PointsProblem, coverage: Coverage, points: Points, sigma: float) -> tuple[Points, float]:
    """Minimise χ² over the fluxes, places and spreads. `sigma` is the residual image's noise.

    The gradient is exact, and the Hessian only preconditions. Also returns the noise that the fit has been taken to,
    which is above `sigma` if a rough problem's points had far to go.
    """
    whitened = _WhitenedFit(problem, coverage, points, sigma)
    scale = 0.0

    def is_done(step: Array) -> bool:
        nonlocal scale
        scale = scale or max(np.abs(step).max() / thresholds.ROUGH_FIT_DEPTH * problem.rough, 1.0)
        moving = np.count_nonzero(whitened.moving(step / scale))
        are_few = moving <= thresholds.FEW_MOVING * len(points) and len(points) - moving >= thresholds.FEWEST_AT_REST
        return bool(not moving or (are_few and problem.data.samples.in_memory))

    position, last_step = minimise(
        whitened.objective,
        whitened.size,
        is_done=is_done,
        tolerance=thresholds.FIT_TOLERANCE,
        most_steps=thresholds.MOST_FIT_STEPS,
    )
    moving = whitened.moving(last_step / scale)
    # The last step has not been tried, so it is safe only where it is short.
    safe_step = np.where(moving[:, None], 0, last_step.reshape(len(points), -1))
    fitted = whitened.result_at(position + safe_step.ravel())
    if not moving.any():
        return fitted, sigma * scale
    # Most have arrived, and a step would cost as much for each of those.
    table = fitted.table
    table[moving] = fit_points(problem.holding(fitted[~moving]), coverage, fitted[moving], sigma * scale)[0].table
    return Points.from_table(table, points.band), sigma * scale


class _WhitenedFit:
    """χ²/2σ² as a function of a flat position z, in which its Hessian is near the identity.

    The table of parameters (see `hessian.py`) is start + Wᵀz, with a block of W for each cluster of neighbours.
    """

    def __init__(self, problem: PointsProblem, coverage: Coverage, points: Points, sigma: float) -> None:
        self._problem = problem
        self._coverage = coverage
        self._points = points
        self._sigma = sigma
        self._planes = len(points.fluxes)
        # The last plane's flux and the geometry after it are laid out as blobs are.
        self._blob_columns = slice(self._planes - 1, None)
        self._start = np.column_stack([points.fluxes.T, coverage.blobs(points, _PHASE_CENTRE)[:, 1:]])
        self.size = self._start.size

        scales = np.full(self._start.shape, _USUAL_MOVE)
        scales[:, : self._planes] = np.maximum(np.abs(points.fluxes[0]), _LEAST_FLUX_CHANGE * sigma)[:, None]
        self._blocks = [
            (indices, _whitening(hessian / sigma**2, scales.flat[indices]))
            for indices, hessian in hessians(coverage, points, plane_gains(problem.data, coverage, points))
        ]
        # A point's place and spread are a linear map of its blob's.
        self._geometry_map = np.column_stack(coverage.geometry(np.eye(6)[1:], _PHASE_CENTRE))

    def objective(self, position: Array) -> tuple[float, Array]:
        """Return the value and the gradient. The value is infinite off the sky, and for a spread far below zero."""
        table = self._table_at(position)
        trial = self._points_of(table)
        is_off_sky = np.sum(trial.places**2, axis=1).max() >= 1
        if is_off_sky or sizes_squared(table[:, self._blob_columns]).min() < LEAST_SPREAD:
            return np.inf, position
        chi2, slopes = self._problem.chi2_and_slopes(trial)
        by_geometry = np.einsum("sk,sgk->kg", trial.fluxes, slopes[:, 1:]) @ self._geometry_map.T
        by_table = np.column_stack([slopes[:, 0].T, by_geometry])
        gradient = np.zeros(self.size)
        for indices, whitening in self._blocks:
            gradient[indices] = (whitening @ by_table.flat[indices][..., None])[..., 0]
        return chi2 / 2 / self._sigma**2, -gradient / self._sigma**2

    def moving(self, step: Array) -> Array:
        """Return which points still have far to go, or have a neighbour that does."""
        is_far = ~(np.abs(step) < thresholds.FIT_TOLERANCE)
        for indices, _ in self._blocks:
            is_far[indices] = is_far[indices].any(axis=1, keepdims=True)
        return is_far.reshape(self._start.shape)[:, 0]

    def result_at(self, position: Array) -> Points:
        """Return the points at a position, with no spread below zero."""
        table = self._table_at(position)
        table[:, self._blob_columns] = with_real_shapes(table[:, self._blob_columns])
        return self._points_of(table)

    def _table_at(self, position: Array) -> Array:
        table = self._start.copy()
        for indices, whitening in self._blocks:
            table.flat[indices] += (position[indices][:, None] @ whitening)[:, 0]
        return table

    def _points_of(self, table: Array) -> Points:
        places, spreads = self._coverage.geometry(table[:, self._blob_columns], _PHASE_CENTRE)
        return replace(self._points, fluxes=table[:, : self._planes].T, places=places, spreads=spreads)


def _whitening(hessian: Array, scales: Array) -> Array:
    """Return W, such that WᵀW inverts each of some Hessians (k, n, n) with a Gaussian prior of `scales` (k, n)."""
    damped = hessian * scales[:, None] * scales[..., None] + np.eye(scales.shape[1])
    return np.linalg.inv(np.linalg.cholesky(damped)) * scales[:, None]
