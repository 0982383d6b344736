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
    coverage: Coverage, points: Points, gains: Array, embedded: Array | None = None
) -> Iterator[tuple[Array, Array]]:
    """Yield, for sets of k clusters, their parameters' flat indices (k, n) in the table and their Hessians (k, n, n).

    The Hessian is JJᵀ, for the derivatives J of a cluster's vectors. The `gains` are those of `plane_gains`. Where
    a point is `embedded`, the smooth background beneath it is left free.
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

    # The flux and the place of a lone, true point are independent, as the beam is round in q.
    seen = np.einsum("pjk,kp->pj", gains, points.fluxes)
    of_lone = np.sum(seen[lone] ** 2, axis=1)[:, None, None] * np.eye(planes + 2)
    of_lone[:, :planes, :planes] = gains[lone].swapaxes(1, 2) @ gains[lone]
    yield indices[lone, : planes + 2], of_lone

    for members in groups:
        jacobian = coverage.jacobian(blobs[members])
        if embedded[members].any():
            backgrounds = coverage.background_vectors(blobs[members[embedded[members]], CENTRE])
            basis = np.linalg.qr(backgrounds.T)[0]
            jacobian -= jacobian @ basis @ basis.T
        rows = _by_plane(jacobian, seen[members], gains[members])[free[members]]
        rows = rows.reshape(len(rows), -1)
        yield indices[members][free[members]][None], (rows @ rows.T)[None]


def _by_plane(jacobian: Array, seen: Array, gains: Array) -> Array:
    """From the derivatives (point, 6, 2·node) at unit flux to those of each plane: (point, column, plane, 2·node).

    `seen` (point, plane) are the fluxes times the `gains`.
    """
    by_flux = gains.swapaxes(1, 2)[..., None] * jacobian[:, :1, None]
    return np.concatenate([by_flux, jacobian[:, 1:, None] * seen[:, None, :, None]], axis=1)
