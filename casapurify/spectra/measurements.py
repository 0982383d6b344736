"""Spectral indices and rotation measures with their errors, at a reference frequency."""

from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import LIGHT_SPEED
from casapurify.points.uncertainty import Measured
from casapurify.sky.band import Band
from casapurify.sky.canvas import Canvas
from casapurify.sky.model import Sky, taylor_term
from casapurify.spectra.renewal import DETECTED

# An index is blank below this many σ in I, and where its error is above the second figure.
_INDEX_SIGMAS, _WORST_INDEX = 5.0, 0.5


def residual_term(sky: Sky, residual: Array, frequency: float, order: int) -> Array:
    """A Taylor term of the residual's planes. Its higher ones would add only their noise to the lower terms."""
    if not sky.spectra:
        return residual
    spectra, stokes = sky.spectra, len(sky.spectra.band.stokes)
    kept = residual * (np.arange(len(residual)) < stokes * (order + 1))[:, None, None]
    return taylor_term(spectra.band, kept, spectra.alpha, spectra.rm, frequency, order).astype(np.float32)


def spectral_maps(
    sky: Sky, residual: Array, noise: Array, beam: Beam, canvas: Canvas, frequency: float
) -> dict[str, Array]:
    """(y, x) each, at the restored resolution, and NaN where they are noise. `noise` is by Stokes parameter."""
    assert sky.spectra
    band = sky.spectra.band
    models = [canvas.restored(sky.at(frequency, order), beam) for order in (0, 1)]
    value, slope = (own + residual_term(sky, residual, frequency, order) for order, own in enumerate(models))
    maps = _index(band, value[0], slope[0], noise[0], noise[0] / band.spread)
    if band.rotating:
        sigma = max(noise[1:3])
        polarized = np.hypot(value[1], value[2])
        maps["poli"] = np.sqrt(np.where(polarized > 3 * sigma, polarized**2 - sigma**2, 0))
        # The residual is turned back with the pixels' RM, and not with a point's. Where the model holds the
        # polarization, it is the better measure by itself.
        held = np.hypot(*models[0][1:3]) > polarized / 2
        rotation = _rotation(band, np.where(held, models[0], value), np.where(held, models[1], slope), sigma, frequency)
        # Noise reaches the limit somewhere in a large image, but seldom on a source.
        for own in rotation.values():
            own[value[0] <= _INDEX_SIGMAS * noise[0]] = np.nan
        if canvas.tile.any(np.isfinite(rotation["rm"]).any()):
            angle = np.arctan2(value[2], value[1]) / 2 - rotation["rm"] * (LIGHT_SPEED / frequency) ** 2
            maps.update(rotation, pola0=(np.degrees(angle) + 90) % 180 - 90)
    return maps


def measured_at(measured: Measured, sky: Sky, frequency: float) -> tuple[Measured, dict[str, Array]]:
    """The points at a frequency, and the columns that their spectra add to the list."""
    if not sky.spectra:
        return measured, {}
    band, points = sky.spectra.band, measured.points
    stokes, (alpha, rm) = len(band.stokes), points.carriers.T
    value, slope = (taylor_term(band, points.fluxes, alpha, rm, frequency, order) for order in (0, 1))
    fitted = (points.fluxes != 0) | (np.arange(band.planes) < 2 * stokes)[:, None]
    variances = (measured.flux_errors**2 * fitted).reshape(band.terms, stokes, -1)
    gain, shares = (
        band.carrier(alpha, rm, frequency, observed=False).gain,
        band.polynomials(frequency * np.array([1, 1.0001])),
    )
    errors, slope_errors = (
        gain * np.sqrt(np.tensordot(own**2, variances, 1)) for own in (shares[:, 0], np.diff(shares)[:, 0] * 1e4)
    )
    columns = _index(band, value[0], slope[0], errors[0], slope_errors[0], worst=np.inf)
    if band.rotating:
        columns.update(_rotation(band, value, slope, errors[1], frequency))
    flat = replace(measured, points=points.with_fluxes(value), flux_errors=errors)
    return flat, {"E_" * name.endswith("error") + name.partition(".")[0].upper(): own for name, own in columns.items()}


def _index(
    band: Band, value: Array, slope: Array, sigma: Array, slope_sigma: Array, worst: float = _WORST_INDEX
) -> dict[str, Array]:
    if band.stokes[0] != "I":
        return {}
    value = np.where((value <= _INDEX_SIGMAS * sigma) | (value * worst <= slope_sigma), np.nan, value)
    alpha = slope / value
    return {"alpha": alpha, "alpha.error": np.hypot(slope_sigma, alpha * sigma) / value}


def _rotation(band: Band, value: Array, slope: Array, sigma: Array, frequency: float) -> dict[str, Array]:
    power = value[1] ** 2 + value[2] ** 2
    power = np.where(power <= (DETECTED * sigma) ** 2, np.nan, power)
    # λ² falls by twice itself for a unit of (ν − ν₀)/ν₀, and Q + iU turns by twice the EVPA.
    rm = (value[2] * slope[1] - value[1] * slope[2]) / power / (4 * (LIGHT_SPEED / frequency) ** 2)
    return {"rm": rm, "rm.error": sigma / np.sqrt(power) / (2 * band.square_spread)}
