"""The spectrum of a part of the sky as a whole: a source of several points and pixels, or a region."""

import math

import numpy as np

from casapurify.core.arrays import Array
from casapurify.sky.pixels import Pixels
from casapurify.sky.sky import Sky
from casapurify.spectra.faraday import peak_depths
from casapurify.spectra.measurements import spectral_columns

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

    The RM is the slope of the EVPA against λ². A sum over several screens has no one slope, so its error includes how
    far that is from the RM which fits the whole band. The model holds each beam's screens only to first order, so with
    an RM come E_Q and E_U, which include the sum's second-order term.
    """
    if part.spectra is None:
        return {}
    band = part.spectra.band
    value, slope = (total_flux(part, frequency, order)[:, None] for order in range(2))
    found = spectral_columns(band, value, slope, errors[:, None], frequency)
    columns = {name: float(column[0]) for name, column in found.items()}
    if np.isnan(rm := columns.get("RM", np.nan)):
        return columns
    frequencies = band.quantiles(_NODES)
    squares = np.interp(frequencies, band.frequencies, band.squares)
    _, q, u, *_ = total_spectrum(part, frequencies).T
    depths = rm + np.linspace(-1, 1, _TRIALS) * band.resolution
    power = np.abs(np.exp(-2j * np.outer(depths, squares)) @ (q + 1j * u)) ** 2
    columns["E_RM"] = math.hypot(columns["E_RM"], rm - peak_depths(power[:, None], depths)[0][0])

    flattened = (q + 1j * u) * np.exp(-2j * rm * squares) / (frequencies / frequency) ** np.nan_to_num(columns["ALPHA"])
    curvature = flattened - np.polyval(np.polyfit(squares, flattened, 1), squares)
    # In the middle of the band, a parabola is about 1/√2 of its rms.
    unmodelled = np.sqrt(np.mean(np.abs(curvature) ** 2) / 2)
    return columns | {"E_Q": math.hypot(errors[1], unmodelled), "E_U": math.hypot(errors[2], unmodelled)}
