"""Spectral indices and rotation measures with their errors, at a reference frequency ν₀.

A `value` is the Stokes parameters at ν₀, and a `slope` is their derivative by (ν − ν₀)/ν₀.
"""

from dataclasses import replace

import numpy as np

from casapurify.analysis.power_law import INDEX_SIGMAS, WORST_INDEX
from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.points.uncertainty import Measured
from casapurify.sky.band import Band
from casapurify.sky.sky import Sky
from casapurify.spectra.faraday import DETECTED

# The polarized intensity is zero below this many σ, where the correction of its bias fails.
_POLARIZED_SIGMAS = 3.0
# The relative step in frequency over which the polynomials' slopes are taken.
_SLOPE_STEP = 1e-4
# The source list's name for each map.
_COLUMNS = {"alpha": "ALPHA", "alpha.error": "E_ALPHA", "rm": "RM", "rm.error": "E_RM"}


def residual_term(sky: Sky, residual: Array, frequency: float, order: int) -> Array:
    """Return a Taylor term of the residual's planes. Its higher planes and further screens would add only noise."""
    spectra = sky.spectra
    if spectra is None:
        return residual
    lower = residual.copy()
    lower[len(spectra.band.stokes) * (order + 1) :] = 0
    return spectra.taylor_term(lower, frequency, order)


def spectral_maps(
    sky: Sky, residual: Array, *, noise: Array, beam: Beam, grid: Grid, frequency: float
) -> dict[str, Array]:
    """Return maps (y, x) at the restored resolution, with NaN where they are noise. `noise` is by Stokes parameter."""
    assert sky.spectra
    band = sky.spectra.band
    model_value = sky.at(frequency).restored(beam, grid)
    model_slope = sky.at(frequency, order=1).restored(beam, grid)
    value = model_value + residual_term(sky, residual, frequency, order=0)
    slope = model_slope + residual_term(sky, residual, frequency, order=1)
    maps = _index(band, value[0], slope[0], sigma=noise[0], slope_sigma=noise[0] / band.spread, worst=WORST_INDEX)
    if not band.rotating:
        return maps

    sigma = max(noise[1:3])
    polarized = np.hypot(value[1], value[2])
    maps["poli"] = np.sqrt(np.where(polarized > _POLARIZED_SIGMAS * sigma, polarized**2 - sigma**2, 0))
    # The residual is turned back with the pixels' RM, and not with a point's. Where the model holds the polarization,
    # it is the better measure by itself.
    is_in_model = np.hypot(model_value[1], model_value[2]) > polarized / 2
    best_value = np.where(is_in_model, model_value, value)
    best_slope = np.where(is_in_model, model_slope, slope)
    rotation = _rotation(band, best_value, best_slope, sigma=sigma, frequency=frequency)
    # Noise reaches the limit somewhere in a large image, but seldom on a source.
    for image in rotation.values():
        image[value[0] <= INDEX_SIGMAS * noise[0]] = np.nan
    if np.isfinite(rotation["rm"]).any():
        angle = np.arctan2(value[2], value[1]) / 2 - rotation["rm"] * (LIGHT_SPEED / frequency) ** 2
        maps.update(rotation, pola0=(np.degrees(angle) + 90) % 180 - 90)
    return maps


def measured_at(measured: Measured, sky: Sky, frequency: float) -> tuple[Measured, dict[str, Array]]:
    """Return the points at a frequency, and the columns that their spectra add to the source list."""
    if not sky.spectra:
        return measured, {}
    band = sky.spectra.band
    points = replace(measured.points, band=band)
    flat = points.at(frequency)
    value = flat.fluxes
    slope = points.at(frequency, order=1).fluxes

    # A curvature that was not detected is held at zero, and adds no error.
    stokes = len(band.stokes)
    is_fitted = (points.fluxes != 0) | (np.arange(band.planes) < 2 * stokes)[:, None]
    variances = (measured.flux_errors**2 * is_fitted).reshape(band.terms, stokes, -1)
    gain = band.carrier(points.alpha, points.rm, frequency, observed=False).gain
    shares = band.polynomials(frequency)
    slope_shares = (band.polynomials(frequency * (1 + _SLOPE_STEP)) - shares) / _SLOPE_STEP
    errors = gain * np.sqrt(np.tensordot(shares**2, variances, 1))
    slope_errors = gain * np.sqrt(np.tensordot(slope_shares**2, variances, 1))

    columns = spectral_columns(band, value, slope, errors, frequency, slope_error=slope_errors[0])
    if (has_two := points.structure.offset != 0).any():
        depths = np.array([points.rm, np.where(has_two, points.rm + points.structure.offset, np.nan)])
        columns["E_RM"] *= rm_error_factor(band, columns["RM"], depths)
        errors[1:3, has_two] *= np.sqrt(2)
    return replace(measured, points=flat, flux_errors=errors), columns


def rm_error_factor(band: Band, rm: Array, depths: Array) -> Array:
    """Return how many times one screen's error the slope `rm` has, where it comes from several `depths` (depth, …).

    Each brings the noise of its own slope, and that of its amplitude times its distance. A missing depth is NaN.
    """
    variances = np.nansum(1 + (2 * band.square_spread * (depths - rm)) ** 2, axis=0)
    return np.where(np.isfinite(depths[1]), np.sqrt(variances), 1)


def spectral_columns(
    band: Band, value: Array, slope: Array, errors: Array, frequency: float, slope_error: Array | None = None
) -> dict[str, Array]:
    """Return ALPHA and RM with their errors, for fluxes (Stokes, source)."""
    slope_error = errors[0] / band.spread if slope_error is None else slope_error
    found = _index(band, value[0], slope[0], sigma=errors[0], slope_sigma=slope_error, worst=np.inf)
    if band.rotating:
        found.update(_rotation(band, value, slope, sigma=errors[1], frequency=frequency))
    return {_COLUMNS[name]: column for name, column in found.items()}


def _index(
    band: Band, value: Array, slope: Array, *, sigma: Array, slope_sigma: Array, worst: float
) -> dict[str, Array]:
    """α = slope/value of Stokes I. It is NaN where I is faint, or where its error would be above `worst`."""
    if band.stokes[0] != "I":
        return {}
    value = np.where((value <= INDEX_SIGMAS * sigma) | (value <= slope_sigma / worst), np.nan, value)
    alpha = slope / value
    return {"alpha": alpha, "alpha.error": np.hypot(slope_sigma, alpha * sigma) / value}


def _rotation(band: Band, value: Array, slope: Array, *, sigma: Array, frequency: float) -> dict[str, Array]:
    """RM = (U·Q′ − Q·U′) / (4λ²·|P|²), with the error σ / (2·|P|·rms(λ²)). It is NaN where P is not detected."""
    power = value[1] ** 2 + value[2] ** 2
    power = np.where(power > (DETECTED * sigma) ** 2, power, np.nan)
    # λ² falls by twice itself for a unit of (ν − ν₀)/ν₀, and Q + iU turns by twice the EVPA.
    rm = (value[2] * slope[1] - value[1] * slope[2]) / power / (4 * (LIGHT_SPEED / frequency) ** 2)
    return {"rm": rm, "rm.error": sigma / np.sqrt(power) / (2 * band.square_spread)}
