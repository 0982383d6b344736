"""Measurements of a ring and of its polarization, after the EHT Collaboration's M87 papers."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam, convolve
from casapurify.core.grid import Grid
from casapurify.errors import DataError

# The position angles of the radial profiles: one every 5°.
_ANGLES = np.linspace(0, 2 * np.pi, 72, endpoint=False)
# In pixels. The profiles are sampled more finely than the image, so that their peaks are not rounded to pixels.
_RADIAL_STEP = 0.25
# The search for the centre starts from the pixels above this share of the peak.
_BRIGHT = 0.2


def blurred(images: Array, grid: Grid, fwhm: float) -> Array:
    """Convolved with a circular Gaussian of this FWHM in radians, with the flux kept."""
    return convolve(images, Beam(fwhm, fwhm), grid, conserve_flux=True) if fwhm else images


def measure_ring(intensity: Array, grid: Grid) -> dict[str, float]:
    """Centre (east, north), diameter, width and orientation of a ring, in radians; and its asymmetry and depth.

    The centre makes the radius of peak brightness most uniform, and the diameter is twice that radius's
    mean. The width is the mean FWHM of the radial profiles. The orientation, east of north, and the
    asymmetry are the phase and relative size of the first angular moment within the ring.
    """
    if intensity.max() <= 0:
        raise DataError("The image has no positive Stokes I to measure.")
    # A position is the complex number north + i·east, whose argument is the position angle.
    bright_positions = (grid.north + 1j * grid.east)[intensity > _BRIGHT * intensity.max()]
    centroid = complex(bright_positions.mean())
    rms_radius = float(np.sqrt(np.mean(np.abs(bright_positions - centroid) ** 2))) + grid.dx
    radial_step = min(grid.dx, grid.dy) * _RADIAL_STEP
    radii = np.arange(0, 2 * rms_radius, radial_step)
    centre = _find_centre(intensity, grid, radii, start=centroid, reach=0.6 * rms_radius)

    profiles = _profiles(intensity, grid, centre, radii)
    peaks = _peak_radii(profiles, radii)
    diameter = 2 * float(peaks.mean())
    width = float(np.mean([_fwhm(profile) for profile in profiles])) * radial_step
    in_ring = np.abs(radii - diameter / 2) <= max(width / 2, radial_step)
    brightness = profiles[:, in_ring].sum(axis=1)
    moment = np.sum(brightness * np.exp(1j * _ANGLES)) / brightness.sum()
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
    flux = iqu[0].sum(dtype=float)
    polarized = iqu[1] + 1j * iqu[2].astype(float)
    angle = np.arctan2(grid.east - east, grid.north - north)
    return np.abs(polarized).sum() / flux, polarized.sum() / flux, np.sum(polarized * np.exp(-2j * angle)) / flux


def _find_centre(intensity: Array, grid: Grid, radii: Array, start: complex, reach: float) -> complex:
    """The point from which the profiles peak at the most nearly equal radii, found on ever finer 7 × 7 grids."""

    def relative_scatter(trial: complex) -> float:
        peaks = _peak_radii(_profiles(intensity, grid, trial, radii), radii)
        return float(peaks.std() / peaks.mean()) if peaks.any() else np.inf

    centre = start
    for _ in range(5):
        steps = np.linspace(-reach, reach, 7)
        centre = min((centre + steps[:, None] + 1j * steps).ravel(), key=relative_scatter)
        reach /= 2.5
    return centre


def _profiles(image: Array, grid: Grid, centre: complex, radii: Array) -> Array:
    """The image along rays from the centre, (angle, radius)."""
    from scipy.ndimage import map_coordinates  # Every task loads this module, and few need SciPy's.

    positions = centre + np.outer(np.exp(1j * _ANGLES), radii)
    rows = grid.ny // 2 + positions.real / grid.dy
    columns = grid.nx // 2 - positions.imag / grid.dx
    return map_coordinates(image.astype(float), [rows, columns], order=1)


def _peak_radii(profiles: Array, radii: Array) -> Array:
    return radii[profiles.argmax(axis=1)]


def _fwhm(profile: Array) -> float:
    """In samples, out from the peak to the first half-maximum on each side."""
    peak = int(profile.argmax())
    low = np.pad(profile < profile[peak] / 2, 1, constant_values=True)
    return float(np.argmax(low[peak + 1 :]) + np.argmax(low[peak + 1 :: -1]) - 1)
