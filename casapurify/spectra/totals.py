"""The spectrum of a part of the sky as a whole: a source of several points and pixels, or a region."""

import math

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.sky.pixels import Pixels
from casapurify.sky.sky import Sky
from casapurify.spectra.faraday import peak_depths
from casapurify.spectra.measurements import rm_error_factor, spectral_columns

# The band is sampled at this many frequencies, and this many depths are tried within a resolution to each side.
_NODES = 32
_TRIALS = 41


def total_flux(part: Sky, frequency: float, order: int = 0) -> Array:
    """By Stokes parameter: the sum of its pixels and points at a frequency, or a Taylor term of that."""
    flat = part.at(frequency, order)
    return flat.image.sum(axis=(1, 2), dtype=float) + flat.points.fluxes.sum(axis=1)


def total_spectrum(part: Sky, frequencies: Array) -> Array:
    """(channel, Stokes): the same as some channels see it."""
    # Those that emit, as an image of one row.
    y, x = (index[None] for index in np.nonzero(part.image.any(axis=0)))
    pixels = Pixels(part.image[:, y, x], part.spectra and part.spectra.within((y, x)))
    of_pixels = [pixels.by_channel(each).sum(axis=(1, 2, 3), dtype=float) for each in frequencies[:, None]]
    return of_pixels + part.points.by_channel(frequencies).sum(axis=2).T


def total_columns(part: Sky, errors: Array, frequency: float) -> dict[str, float]:
    """Its ALPHA and RM at a frequency with their errors, given those of its Stokes parameters. A flat sky has none.

    The RM is the slope of the EVPA against λ². The pixels hold the Faraday depths within each screen only to first
    order, so with an RM come E_Q and E_U, and all three errors include the second order of each screen's sum. Several
    screens add up exactly.
    """
    if part.spectra is None:
        return {}
    band = part.spectra.band
    value, slope = (total_flux(part, frequency, order)[:, None] for order in range(2))
    found = spectral_columns(band, value, slope, errors[:, None], frequency)
    columns = {name: float(column[0]) for name, column in found.items()}
    if np.isnan(columns.get("RM", np.nan)):
        return columns
    alpha = np.nan_to_num(columns["ALPHA"])
    screens = [_second_order(screen, frequency, alpha) for screen in _screens(part) if not screen.is_empty]
    depths, slope_errors, curvatures = np.reshape(screens, (-1, 3)).T
    of_noise = columns["E_RM"]
    if len(screens) > 1:
        of_noise *= rm_error_factor(band, np.array(columns["RM"]), depths).item()
    return columns | {
        "E_RM": math.hypot(of_noise, *slope_errors / np.hypot(*value[1:3, 0])),
        "E_Q": math.hypot(errors[1], *curvatures),
        "E_U": math.hypot(errors[2], *curvatures),
    }


def _screens(part: Sky) -> list[Sky]:
    """A lone screen has the thin points too, since it shares their emission. Others have their own depths."""
    screens = [screen for screen in part.pixels.by_screen() if screen.image.any()]
    if len(screens) > 1:
        return [Sky.of(screen) for screen in screens]
    return [Sky.of(part.pixels.first_screen, part.points[np.flatnonzero(~part.points.are_complex)])]


def _second_order(part: Sky, frequency: float, alpha: float) -> tuple[float, float, float]:
    """Of one screen's sum: its RM, its |P| times how far that is from the band's best RM, and its curvature in Jy."""
    assert part.spectra
    band = part.spectra.band
    linear = np.select([np.array(list(band.stokes)) == name for name in "QU"], [1, 1j])
    value, slope = (total_flux(part, frequency, order) @ linear for order in range(2))
    if not value:
        return np.nan, 0.0, 0.0
    rm = -(slope / value).imag / (4 * (LIGHT_SPEED / frequency) ** 2)
    frequencies = band.quantiles(_NODES)
    squares = np.interp(frequencies, band.frequencies, band.squares)
    spectrum = total_spectrum(part, frequencies) @ linear
    depths = rm + np.linspace(-1, 1, _TRIALS) * band.resolution
    power = np.abs(np.exp(-2j * np.outer(depths, squares)) @ spectrum) ** 2
    flattened = spectrum * np.exp(-2j * rm * squares) / (frequencies / frequency) ** alpha
    curvature = flattened - np.polyval(np.polyfit(squares, flattened, 1), squares)
    # In the middle of the band, a parabola is about 1/√2 of its rms.
    in_the_middle = np.sqrt(np.mean(np.abs(curvature) ** 2) / 2)
    return rm, abs(value * (rm - peak_depths(power[:, None], depths)[0][0])), in_the_middle
