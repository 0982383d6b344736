"""The errors of the points' fluxes and places."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.tile import Tile, corner_of
from casapurify.likelihood.likelihood import Likelihood
from casapurify.points.cutout import Cutout
from casapurify.points.hessian import hessians, sensitivities
from casapurify.points.site import Patch, Site
from casapurify.sky.model import Sky
from casapurify.sky.points import Points


@dataclass(frozen=True, eq=False)
class Measured:
    points: Points
    flux_errors: Array  # (Stokes, point), Jy
    place_covariances: Array  # (point, 2, 2) of l and m

    @classmethod
    def without_errors(cls, points: Points) -> "Measured":
        """Points that were given, and not fitted."""
        return cls(points, np.full(points.fluxes.shape, np.nan), np.full((len(points), 2, 2), np.nan))


def measure(likelihood: Likelihood, patch: Patch, sky: Sky, residual: Array, sigma: float) -> Measured:
    """From the curvature of χ², with neighbours and the background under each point left free.

    What that background has on the scale of the beam cannot be told from the point, and adds to the noise.
    """
    points, coverage, planes = sky.points, patch.coverage, len(sky.pixels)
    sensitivity = sensitivities(likelihood, points.places)
    embedded, roughness = likelihood.tile.sum(_backgrounds(likelihood.tile, patch, sky, residual, sensitivity, sigma))
    noise = np.hypot(sigma, roughness * np.sqrt(sensitivity[0]))
    variances, crosses = np.zeros((2, len(points), planes + 5))
    for indices, hessian in hessians(coverage, points, sensitivity, embedded > 0):
        sizes = np.sqrt(hessian.diagonal(0, 1, 2)) + 1e-150
        scales = sizes[:, None] * sizes[..., None]
        covariance = np.linalg.inv(hessian / scales + 1e-12 * np.eye(indices.shape[1])) / scales
        variances.flat[indices] = covariance.diagonal(0, 1, 2)
        crosses.flat[indices[:, :-1]] = covariance.diagonal(1, 1, 2)
    variances, cross = variances * noise[:, None] ** 2, crosses[:, planes] * noise**2
    in_radii = np.array([[variances[:, planes], cross], [cross, variances[:, planes + 1]]]).transpose(2, 0, 1)
    inverse = np.linalg.inv(coverage.metric)
    return Measured(points, np.sqrt(variances[:, :planes].T), inverse @ in_radii @ inverse)


def _backgrounds(tile: Tile, patch: Patch, sky: Sky, residual: Array, sensitivity: Array, sigma: float) -> Array:
    """(2, point): one for each of the tile's points that lies on the pixels' emission, and the roughness of that."""
    window, places, found = tile.beyond(patch.shape), sky.points.places, np.zeros((2, len(sky.points)))
    near, pixels = (
        Cutout(window, tile.widened(sky.pixels, window), tile.widened(residual, window)),
        np.transpose(patch.grid.nearest(places)),
    )
    own = np.flatnonzero(tile.holds(*pixels.T) & patch.grid.contains(places))
    for index in own[patch.floors(near.pixels[0], pixels[own] - corner_of(window)) != 0]:
        found[:, index] = 1, Site(patch, places[[index]], near, sensitivity[:, index], sigma, False).roughness
    return found
