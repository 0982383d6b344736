"""The curvature of χ² in the points' parameters, for each cluster of neighbours alone.

The parameters form a table (point, plane + GEOMETRY): a point's fluxes, and then its blob's centre and spread.
"""

from collections.abc import Iterator

import numpy as np

from casapurify.core.arrays import Array
from casapurify.points.blobs import CENTRE, FLUX, free_parameters
from casapurify.points.clusters import clusters
from casapurify.points.coverage import Coverage
from casapurify.sky.points import Points

# Two numbers for the centre and three for the spread.
GEOMETRY = 5


def hessians(
    coverage: Coverage, points: Points, sensitivity: Array, embedded: Array | None = None
) -> Iterator[tuple[Array, Array]]:
    """Yield, for sets of k clusters, their parameters' flat indices (k, n) in the table and their Hessians (k, n, n).

    The Hessian is JJᵀ, for the derivatives J of a cluster's vectors. `sensitivity` is (plane, point). Where a point is
    `embedded`, the smooth background beneath it is left free.
    """
    planes = len(points.fluxes)
    if embedded is None:
        embedded = np.zeros(len(points), bool)
    blobs = coverage.blobs(points, np.zeros(2))
    blobs[:, FLUX] = 1
    free = np.column_stack([np.ones((len(points), planes), bool), free_parameters(points.resolved)[:, 1:]])
    indices = np.arange(free.size).reshape(free.shape)
    is_plain = ~(embedded | points.resolved)

    lone = []
    groups = []
    for members in clusters(coverage, points.places):
        if len(members) == 1 and is_plain[members[0]]:
            lone.append(members[0])
        else:
            groups.append(members)

    # The Hessian of a lone, true point is diagonal, as the beam is round in q.
    by_centre = np.sum(sensitivity[:, lone] * points.fluxes[:, lone] ** 2, axis=0)
    diagonals = np.column_stack([*sensitivity[:, lone], by_centre, by_centre])
    yield indices[lone, : planes + 2], diagonals[:, None] * np.eye(planes + 2)

    for members in groups:
        jacobian = coverage.jacobian(blobs[members])
        if embedded[members].any():
            backgrounds = coverage.background_vectors(blobs[members[embedded[members]], CENTRE])
            basis = np.linalg.qr(backgrounds.T)[0]
            jacobian -= jacobian @ basis @ basis.T
        rows = _by_plane(jacobian, points.fluxes[:, members], np.sqrt(sensitivity[:, members]))[free[members]]
        rows = rows.reshape(len(rows), -1)
        yield indices[members][free[members]][None], (rows @ rows.T)[None]


def _by_plane(jacobian: Array, fluxes: Array, gains: Array) -> Array:
    """From the derivatives (point, 6, 2·node) at unit flux to those of each plane: (point, column, plane, 2·node)."""
    planes, count = fluxes.shape
    rows = np.zeros((count, planes + GEOMETRY, planes, jacobian.shape[-1]))
    rows[:, range(planes), range(planes)] = jacobian[:, :1] * gains.T[..., None]
    rows[:, planes:] = jacobian[:, 1:, None] * (fluxes * gains).T[:, None, :, None]
    return rows
