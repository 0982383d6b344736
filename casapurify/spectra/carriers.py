"""The spectral indices and rotation measures that a model's second term implies.

An error δα of a carrier's index puts δα·rms(ln ν)·I into the second term, and an error δ of its RM puts
2i·δ·rms(λ²)·P there. Each is measured back from that. `sigma` is the residual image's noise, and `width` is the beam's
deviation in pixels.
"""

import numpy as np

from casapurify.core.arrays import Array, largest
from casapurify.core.grid import Grid
from casapurify.core.smoothing import smoothed
from casapurify.sky.band import Band
from casapurify.sky.points import Points
from casapurify.sky.spectra import Spectra
from casapurify.spectra.smoothing import local_mean, pixels_in_beam

# Beyond these an index is noise, or a line, and is left to the terms.
_INDICES = (-4.0, 3.0)
# A carrier follows a model that has this many σ in its slope at an index of one, or at a turn of one radian.
_TRUSTED = 3.0


def point_indices(fluxes: Array, alpha: Array, band: Band, sigma: float) -> Array:
    """Return better indices for points with these fluxes (plane, point) and present indices."""
    flux, slope = fluxes[[0, len(band.stokes)]]
    step = slope * flux / band.spread / (flux**2 + (_TRUSTED * sigma / band.spread) ** 2)
    return np.clip(alpha + step, *_INDICES)


def point_rotation_measures(fluxes: Array, rm: Array, band: Band, sigma: float) -> Array:
    """Return better RMs for points, within half the resolution of the present ones."""
    stokes = len(band.stokes)
    power, moment = _rm_moments(fluxes[[1, 2, stokes + 1, stokes + 2]], band)
    step = moment / (power + (_TRUSTED * sigma) ** 2)
    return rm + np.clip(step, -band.resolution / 2, band.resolution / 2)


def index_map(image: Array, spectra: Spectra, points: Points, grid: Grid, sigma: float, width: float) -> Array:
    """Return the pixels' index (y, x), as a mean weighted by flux. Faint pixels take that of wider emission.

    The points count too, as the data hardly say how a slope is divided between a point and the pixels beneath it.
    """
    band = spectra.band
    flux, slope = image[[0, len(band.stokes)]]
    point_flux, point_slope = points.fluxes[[0, len(band.stokes)]]
    of_points = np.array([point_flux, point_flux * points.alpha + point_slope / band.spread])
    drawn_flux, drawn_weighted = points.with_fluxes(of_points).on_pixels(grid)
    weighted = flux * spectra.alpha + slope / band.spread + drawn_weighted
    flux = flux + drawn_flux
    least_flux = _TRUSTED * sigma / band.spread
    overall = float(weighted.sum()) / (float(flux.sum()) + least_flux)
    mean = local_mean(weighted, np.maximum(flux, 0), width, least=least_flux / pixels_in_beam(width), fallback=overall)
    return np.clip(mean, *_INDICES)


def rm_maps(image: Array, spectra: Spectra, sigma: float, width: float) -> list[Array]:
    """Return each screen's RM (y, x), as a mean weighted by |P|². Faint pixels keep the present one."""
    least_power = (_TRUSTED * sigma / pixels_in_beam(width)) ** 2
    maps = []
    for screen, planes in zip(spectra.screens, spectra.linear_planes, strict=True):
        power, moment = _rm_moments(smoothed(image[planes[:4]] * screen.support, width / 2), spectra.band)
        total, weight = smoothed(np.array([power * screen.rm + moment, power]), width)
        maps.append((total + least_power * screen.rm) / (np.maximum(weight, 0) + least_power))
    return maps


def curvature_gained(image: Array, old: Spectra, new: Spectra, width: float) -> float:
    """Return in Jy/beam the most that new carriers would hold and a slope about the old ones cannot.

    A carrier that changes by the factor exp(δ·t), where t has an rms of one across the band, gains ½δ²(t² − 1).
    """
    band = old.band
    gained = np.abs(image[0]) * ((new.alpha - old.alpha) * band.spread) ** 2
    if band.rotating:
        for before, after, (q, u, *_) in zip(old.screens, new.screens, old.linear_planes, strict=True):
            gained += np.hypot(image[q], image[u]) * (2 * (after.rm - before.rm) * band.square_spread) ** 2
    return largest(smoothed(gained, width)) * pixels_in_beam(width) / np.sqrt(2)


def _rm_moments(linear: Array, band: Band) -> tuple[Array, Array]:
    """Return |P|², and |P|² times the error of the RM, from Q and U of the first two terms."""
    q, u, q_slope, u_slope = linear.astype(float)
    return q * q + u * u, (q * u_slope - u * q_slope) / (2 * band.square_spread)
