"""Fitting all the points at once to the visibilities."""

from collections.abc import Callable

import numpy as np

from casapurify.core.arrays import Array
from casapurify.likelihood.likelihood import Likelihood
from casapurify.likelihood.slopes import slopes
from casapurify.points import thresholds
from casapurify.points.blob_kernels import LEAST_SPREAD
from casapurify.points.coverage import Coverage, sizes_squared, with_real_shapes
from casapurify.points.hessian import hessians, sensitivities
from casapurify.sky.points import Points

# In radii: how far a point is expected to move, which damps the directions that the data hardly fix.
_USUAL_MOVE = 0.3
_SHORT_STEP = 3.0


def fit_points(likelihood: Likelihood, coverage: Coverage, points: Points, sigma: float) -> Points:
    """minimise χ² over the fluxes, places and spreads. The gradient is exact, and the Hessian only preconditions.

    `likelihood` has the pixels taken out, and `sigma` is the residual image's noise.
    """
    planes, origin = len(points.fluxes), np.zeros(2)
    start = np.column_stack([points.fluxes.T, coverage.blobs(points, origin)[:, 1:]])
    scales = np.full(start.shape, _USUAL_MOVE)
    scales[:, :planes] = np.maximum(np.abs(points.fluxes[0]), 10 * sigma)[:, None]
    blocks = [
        (indices, _whitening(hessian / sigma**2, scales.flat[indices]))
        for indices, hessian in hessians(coverage, points, sensitivities(likelihood, points.places))
    ]
    # The geometry of a point is a linear map of its blob's.
    linear = coverage.points(np.eye(6)[1:], np.zeros((0, 5)), origin, np.zeros(2)).table[:, :5]

    def table_at(step: Array) -> Array:
        table = start.copy()
        for indices, whiten in blocks:
            table.flat[indices] += (step[indices][:, None] @ whiten)[:, 0]
        return table

    def points_of(table: Array) -> Points:
        return coverage.points(table[:, planes - 1 :], table[:, :planes].T, origin, points.carriers)

    def objective(step: Array) -> tuple[float, Array]:
        table = table_at(step)
        trial = points_of(table)
        if np.sum(trial.places**2, axis=1).max() >= 1 or sizes_squared(table[:, planes - 1 :]).min() < LEAST_SPREAD:
            return np.inf, step
        chi2, sums = slopes(likelihood, trial)
        by_table = np.column_stack([sums[:, 0].T, np.einsum("sk,sgk->kg", trial.fluxes, sums[:, 1:]) @ linear.T])
        gradient = np.zeros(start.size)
        for indices, whiten in blocks:
            gradient[indices] = (whiten @ by_table.flat[indices][..., None])[..., 0]
        return chi2 / 2 / sigma**2, -gradient / sigma**2

    def moving(direction: Array) -> Array:
        """The points that still have far to go, with their neighbours."""
        far = ~(np.abs(direction) < thresholds.FIT_TOLERANCE).reshape(start.shape)
        for indices, _ in blocks:
            far.flat[indices] = far.flat[indices].any(axis=1, keepdims=True).repeat(indices.shape[1], axis=1)
        return far[:, 0]

    def is_done(direction: Array) -> bool:
        count = np.count_nonzero(moving(direction))
        few = count <= thresholds.FEW_MOVING * len(points) and len(points) - count >= thresholds.FEWEST_AT_REST
        return likelihood.ranks.agree(bool(not count or (few and likelihood.in_memory)))

    step, last = _minimise(objective, start.size, is_done)
    going = likelihood.ranks.agree(moving(last))
    table = table_at(step + np.where(np.repeat(going, start.shape[1]), 0, last))
    table[:, planes - 1 :] = with_real_shapes(table[:, planes - 1 :])
    if not going.any():
        return points_of(table)
    # Most have arrived, and a step costs as much for each of those.
    rows = (points := likelihood.ranks.agree(points_of(table))).table
    rows[going] = fit_points(likelihood.without(points[~going]), coverage, points[going], sigma).table
    return Points.from_table(rows)


def _whitening(hessian: Array, scales: Array) -> Array:
    """W, such that WᵀW inverts each of some Hessians (k, n, n) with a Gaussian prior of these `scales` (k, n)."""
    damped = hessian * scales[:, None] * scales[..., None] + np.eye(scales.shape[1])
    return np.linalg.inv(np.linalg.cholesky(damped)) * scales[:, None]


def _minimise(
    objective: Callable[[Array], tuple[float, Array]], size: int, is_done: Callable[[Array], bool]
) -> tuple[Array, Array]:
    """L-BFGS from zero, for a Hessian near the identity: where it has come to, and a last step that is not tried.

    Loading SciPy's would take longer than most fits.
    """
    point, pairs = np.zeros(size), []
    value, gradient = objective(point)
    direction = -gradient
    is_whole = True
    for _ in range(thresholds.MOST_FIT_STEPS):
        # A step that has been cut back says nothing of who has arrived.
        if is_done(direction) if is_whole else np.abs(direction).max() < thresholds.FIT_TOLERANCE:
            return point, direction
        new_value, new_gradient = objective(point + direction)
        # Rounding in χ² hides the gain of a short step, which the gradients still show.
        short = direction @ direction < _SHORT_STEP**2 and np.isfinite(new_value)
        if not (is_whole := (direction @ (gradient + new_gradient) if short else new_value - value) <= 0):
            direction = direction / 4
            continue
        if direction @ (new_gradient - gradient) > 0:
            pairs.append((direction, new_gradient - gradient))
        point, value, gradient = point + direction, new_value, new_gradient
        direction, shares = -gradient, []
        for move, turn in reversed(pairs):
            shares.append(move @ direction / (move @ turn))
            direction = direction - shares[-1] * turn
        for (move, turn), share in zip(pairs, reversed(shares), strict=True):
            direction = direction + move * (share - turn @ direction / (move @ turn))
    return point, np.zeros(size)
