"""The errors of the points' fluxes and places."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.windows import whole
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.points.cutout import Cutout
from casapurify.points.fitting.hessian import GEOMETRY, hessians
from casapurify.points.patch import Patch
from casapurify.points.sensitivity import plane_gains, plane_sensitivities
from casapurify.points.site import Site
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky


@dataclass(frozen=True, eq=False)
class Measured:
    """Points with their errors."""

    points: Points
    flux_errors: Array  # (plane, point), Jy
    place_covariances: Array  # (point, 2, 2) of l and m

    @classmethod
    def without_errors(cls, points: Points) -> "Measured":
        """For points that were given, and not fitted."""
        return cls(points, np.full(points.fluxes.shape, np.nan), np.full((len(points), 2, 2), np.nan))


def measure(data: VisibilityTerm, patch: Patch, sky: Sky, residual: Array, sigma: float) -> Measured:
    """The covariance is σ² times the inverse Hessian, with the neighbours and each point's background left free.

    What that background has on the scale of the beam cannot be told from the point, and adds to the noise `sigma`.
    """
    points = sky.points
    planes = len(points.fluxes)
    sensitivity = plane_sensitivities(data, points.places, planes)

    embedded = _are_embedded(patch, sky)
    field = Cutout(whole(residual.shape), sky.image, residual)
    roughness = np.zeros(len(points))
    for index in np.flatnonzero(embedded):
        site = Site(patch, points.places[[index]], field, sensitivity=sensitivity[:, index], noise=sigma)
        roughness[index] = site.roughness
    noise = np.hypot(sigma, roughness * np.sqrt(sensitivity[0]))

    variances = np.zeros((len(points), planes + GEOMETRY))
    covariances_with_next = np.zeros_like(variances)
    for indices, hessian in hessians(patch.coverage, points, plane_gains(data, patch.coverage, points), embedded):
        covariance = _scaled_inverse(hessian)
        variances.flat[indices] = covariance.diagonal(0, 1, 2)
        covariances_with_next.flat[indices[:, :-1]] = covariance.diagonal(1, 1, 2)
    variances *= noise[:, None] ** 2

    xx = variances[:, planes]
    yy = variances[:, planes + 1]
    xy = covariances_with_next[:, planes] * noise**2
    in_radii = np.array([[xx, xy], [xy, yy]]).transpose(2, 0, 1)
    inverse = np.linalg.inv(patch.coverage.metric)
    return Measured(points, np.sqrt(variances[:, :planes].T), inverse @ in_radii @ inverse)


def _are_embedded(patch: Patch, sky: Sky) -> Array:
    """Return which points lie on the pixels' emission."""
    places = sky.points.places
    pixels = np.transpose(patch.grid.nearest(places))
    return patch.grid.contains(places) & (patch.floors(sky.image[0], pixels) != 0)


def _scaled_inverse(matrices: Array) -> Array:
    """Invert matrices (k, n, n) whose parameters have very different units, and which may be singular."""
    lengths = np.sqrt(matrices.diagonal(0, 1, 2)) + 1e-150
    scales = lengths[:, None] * lengths[..., None]
    return np.linalg.inv(matrices / scales + 1e-12 * np.eye(matrices.shape[1])) / scales
