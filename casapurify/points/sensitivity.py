"""How strongly points show in the residual image."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.points.coverage import Coverage
from casapurify.sky.points import Points


def plane_sensitivities(data: VisibilityTerm, places: Array, planes: int) -> Array:
    """Return the residual's peak (plane, place) for 1 Jy that the model lacks. It is alike in every spectral term."""
    return np.tile(data.sensitivities(places), (planes // data.stokes_planes, 1))


def strengths(data: VisibilityTerm, points: Points) -> Array:
    """Return the first plane's fluxes, scaled so that each has the noise of the residual image."""
    return np.abs(points.fluxes[0]) * np.sqrt(data.sensitivities(points.places)[0])


def plane_gains(data: VisibilityTerm, coverage: Coverage, points: Points) -> Array:
    """Return (point, plane, plane): each point's R, such that a change Δ of its fluxes adds ‖RΔ‖² to χ².

    The spectral terms are orthonormal on the axis. On a beam's flank the low frequencies count most, and they are not.
    """
    planes = len(points.fluxes)
    gains = np.sqrt(plane_sensitivities(data, points.places, planes)).T[:, None] * np.eye(planes)
    if points.band is None or not len(points):
        return gains
    frequencies = coverage.frequencies
    weights = (coverage.mixture @ coverage.roots**2)[:, None] * squared_beam(data, points.places, frequencies)
    units = np.broadcast_to(np.eye(planes)[..., None], (planes, planes, len(points)))
    spectra = np.array([points.with_fluxes(unit).by_channel(frequencies) for unit in units])
    values, axes = np.linalg.eigh(np.einsum("jsfp,ksfp->pjk", spectra * weights, spectra))
    return axes * np.sqrt(np.maximum(values, 1e-12))[:, None] @ axes.swapaxes(1, 2) @ gains


def squared_beam(data: VisibilityTerm, places: Array, frequencies: Array) -> Array:
    """(frequency, place): the mean over the views."""
    total = np.zeros((len(frequencies), len(places)))
    for view, weight in data.statistics.views.items():
        total += weight * beam_gains(data, view, places, frequencies) ** 2
    return total / (sum(data.statistics.views.values()) * data.equation.sensitivity)


def beam_gains(data: VisibilityTerm, view: int, places: Array, frequencies: Array) -> Array:
    """(frequency, place): one view's response, from the terms that act on every Stokes parameter alike."""
    gains = np.ones((1, 1, len(frequencies), len(places)))
    for term in data.equation.chain.unpolarized.directional:
        if response := term.mean_response(view):
            gains = response.on_points(places, frequencies).forward(gains)
    return gains[0, 0]
