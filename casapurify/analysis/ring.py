"""Measurements of a ring and of its polarization, after the EHT Collaboration's M87 papers."""

import math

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
# In a ring, this share of the rays rise by this factor from the centre, to this share of the peak. The radii of their
# peaks scatter by less than this share.
_LEAST_SURROUNDED = 0.7
_LEAST_RISE = 1.1
_FAINTEST = 0.1
_MOST_SCATTER = 0.25
# The harmonics in angle that count as error: of a real quantity, and of Q + iU.
_NOISY_ORDERS = (2, 3, 4, 5)
_NOISY_MODES = (-3, -2, -1, 4, 5)


def blurred(images: Array, grid: Grid, fwhm: float) -> Array:
    """Convolved with a circular Gaussian of this FWHM in radians, with the flux kept."""
    return convolve(images, Beam(fwhm, fwhm), grid, conserve_flux=True) if fwhm else images


def measure_ring(intensity: Array, grid: Grid) -> dict[str, float] | None:
    """Centre (east, north), diameter, width and orientation of a ring, in radians; and its asymmetry and depth.

    The centre makes the radius of peak brightness most uniform, and the diameter is twice that radius's
    mean. The width is the mean FWHM of the radial profiles. The orientation, east of north, and the
    asymmetry are the phase and relative size of the first angular moment within the ring. Errors end in `_error`.
    The result is None if the emission does not surround a depression.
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
    if not _is_ring(profiles, peaks):
        return None
    diameter = 2 * float(peaks.mean())
    widths = np.array([_fwhm(profile) for profile in profiles]) * radial_step
    width = float(widths.mean())
    in_ring = np.abs(radii - diameter / 2) <= max(width / 2, radial_step)
    brightness = profiles[:, in_ring].sum(axis=1)
    moment = np.sum(brightness * np.exp(1j * _ANGLES)) / brightness.sum()
    radius_error = math.hypot(_error_of_mean(peaks), radial_step / math.sqrt(12 * len(peaks)))
    moment_error = _error_of_mean(brightness) / brightness.mean() / math.sqrt(2)
    return {
        "east": centre.imag,
        "north": centre.real,
        "diameter": diameter,
        "diameter_scatter": 2 * float(peaks.std()),
        "width": width,
        "orientation": float(np.angle(moment) % (2 * np.pi)),
        "asymmetry": float(abs(moment)),
        "central_brightness": float(profiles[0, 0] / profiles.max(axis=1).mean()),
        "east_error": math.sqrt(2) * radius_error,
        "north_error": math.sqrt(2) * radius_error,
        "diameter_error": 2 * radius_error,
        "width_error": _error_of_mean(widths),
        "orientation_error": min(float(moment_error / max(abs(moment), 1e-30)), math.pi),
        "asymmetry_error": float(moment_error),
    }


def measure_polarization(iqu: Array, grid: Grid, centre: tuple[float, float] | None) -> dict[str, float]:
    """⟨|m|⟩ = Σ|P|/ΣI, m_net = ΣP/ΣI and β₂ = ΣP·exp(−2iφ)/ΣI, with φ east of north about a ring's `centre`.

    Angles are in radians. Without a ring there is no β₂, and there are no errors.
    """
    flux = iqu[0].sum(dtype=float)
    fractions = (iqu[1] + 1j * iqu[2].astype(float)) / flux
    mean, net = np.abs(fractions).sum(), fractions.sum()
    found = {"m_avg": mean, "m_net": abs(net), "evpa_net": np.angle(net) / 2}
    if centre:
        angle = np.arctan2(grid.east - centre[0], grid.north - centre[1])
        modes = np.array([np.sum(fractions * np.exp(-1j * order * angle)) for order in (2, *_NOISY_MODES)])
        # The harmonics of a ring's polarization lie between the uniform one and β₂'s neighbour. The rest are its error.
        error = np.sqrt(np.mean(np.abs(modes[1:]) ** 2) / 2)
        excess = np.abs(fractions) - mean * iqu[0] / flux
        mean_error = np.sqrt(
            np.mean([abs(np.sum(excess * np.exp(-1j * order * angle))) ** 2 for order in _NOISY_ORDERS])
        )
        found |= {
            "beta2_amplitude": abs(modes[0]),
            "beta2_phase": np.angle(modes[0]),
            "m_avg_error": mean_error,
            "m_net_error": error,
            "evpa_net_error": min(error / max(abs(net), 1e-30), np.pi) / 2,
            "beta2_amplitude_error": error,
            "beta2_phase_error": min(error / max(abs(modes[0]), 1e-30), np.pi),
        }
    return {name: float(value) for name, value in found.items()}


def _is_ring(profiles: Array, peaks: Array) -> bool:
    """Whether most rays rise from the centre to emission that is not faint, at about the same radius."""
    heights = profiles.max(axis=1)
    rises = (heights > _LEAST_RISE * profiles[:, 0]) & (heights > _FAINTEST * heights.max())
    return bool(rises.mean() >= _LEAST_SURROUNDED and peaks[rises].std() < _MOST_SCATTER * peaks[rises].mean())


def _error_of_mean(values: Array) -> float:
    """For a value on each ray. Noise puts as much into the next few harmonics in angle as into the mean."""
    return float(np.sqrt(np.mean(np.abs(np.fft.rfft(values)[list(_NOISY_ORDERS)] / len(values)) ** 2)))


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
