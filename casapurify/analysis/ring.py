"""Measurements of a ring and of its polarization, after the EHT Collaboration's M87 papers."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam, convolve
from casapurify.core.grid import Grid
from casapurify.errors import DataError

_ANGLES = np.linspace(0, 2 * np.pi, 72, endpoint=False)
_RADIAL_STEP = 0.25  # pixels


def blurred(images: Array, grid: Grid, fwhm: float) -> Array:
    return convolve(images, Beam(fwhm, fwhm), grid, conserve_flux=True) if fwhm else images


def measure_ring(intensity: Array, grid: Grid) -> dict[str, float]:
    """Centre (east, north), diameter, width and orientation of a ring, in radians; and its asymmetry and depth.

    The centre makes the radius of peak brightness most uniform, and the diameter is twice that radius's
    mean. The width is the mean FWHM of the radial profiles. The orientation, east of north, and the
    asymmetry are the phase and relative size of the first angular moment within the ring.
    """
    if intensity.max() <= 0:
        raise DataError("The image has no positive Stokes I to measure.")
    bright = np.where(intensity > 0.2 * intensity.max(), 1.0, 0.0)
    points = grid.north + 1j * grid.east
    centre = complex(np.sum(bright * points) / bright.sum())
    size = float(np.sqrt(np.sum(bright * np.abs(points - centre) ** 2) / bright.sum())) + grid.dx
    radii = np.arange(0, 2 * size, min(grid.dx, grid.dy) * _RADIAL_STEP)
    reach = 0.6 * size
    for _ in range(5):
        steps = np.linspace(-reach, reach, 7)
        candidates = (centre + steps[:, None] + 1j * steps).ravel()
        centre = min(
            candidates, key=lambda trial: _unevenness(_peak_radii(_profiles(intensity, grid, trial, radii), radii))
        )
        reach /= 2.5
    profiles = _profiles(intensity, grid, centre, radii)
    peaks = _peak_radii(profiles, radii)
    diameter, width = 2 * float(peaks.mean()), float(np.mean([_fwhm(profile) for profile in profiles])) * radii[1]
    within = profiles[:, np.abs(radii - diameter / 2) <= max(width / 2, radii[1])].sum(axis=1)
    moment = np.sum(within * np.exp(1j * _ANGLES)) / within.sum()
    return {
        "east": centre.imag,
        "north": centre.real,
        "diameter": diameter,
        "diameter_scatter": 2 * float(peaks.std()),
        "width": width,
        "orientation": float(np.angle(moment) % (2 * np.pi)),
        "asymmetry": float(abs(moment)),
        "central_brightness": float(profiles[0, 0] / profiles.max(axis=1).mean()),
    }


def measure_polarization(iqu: Array, grid: Grid, east: float, north: float) -> tuple[float, complex, complex]:
    """⟨|m|⟩ = Σ|P|/ΣI, m_net = ΣP/ΣI and β₂ = ΣP·exp(−2iφ)/ΣI, with φ east of north about the centre."""
    flux, polarized = iqu[0].sum(dtype=float), iqu[1] + 1j * iqu[2].astype(float)
    angle = np.arctan2(grid.east - east, grid.north - north)
    return np.abs(polarized).sum() / flux, polarized.sum() / flux, np.sum(polarized * np.exp(-2j * angle)) / flux


def _profiles(image: Array, grid: Grid, centre: complex, radii: Array) -> Array:
    from scipy.ndimage import map_coordinates

    points = centre + np.outer(np.exp(1j * _ANGLES), radii)
    at = [grid.ny // 2 + points.real / grid.dy, grid.nx // 2 - points.imag / grid.dx]
    return map_coordinates(image.astype(float), at, order=1)


def _peak_radii(profiles: Array, radii: Array) -> Array:
    return radii[profiles.argmax(axis=1)]


def _unevenness(peaks: Array) -> float:
    return float(peaks.std() / peaks.mean()) if peaks.any() else np.inf


def _fwhm(profile: Array) -> float:
    """In samples, out from the peak to the first half-maximum on each side."""
    peak = int(profile.argmax())
    low = np.pad(profile < profile[peak] / 2, 1, constant_values=True)
    return float(np.argmax(low[peak + 1 :]) + np.argmax(low[peak + 1 :: -1]) - 1)
