"""How strongly points show in the residual image."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.points import Points


def plane_sensitivities(data: VisibilityTerm, places: Array, planes: int) -> Array:
    """Return the residual's peak (plane, place) for 1 Jy that the model lacks. It is alike in every spectral term."""
    return np.tile(data.sensitivities(places), (planes // data.stokes_planes, 1))


def strengths(data: VisibilityTerm, points: Points) -> Array:
    """Return the first plane's fluxes, scaled so that each has the noise of the residual image."""
    return np.abs(points.fluxes[0]) * np.sqrt(data.sensitivities(points.places)[0])
