"""A jet's compact components: their offsets, their sizes or limits, and their brightness temperatures."""

import numpy as np
from scipy.ndimage import gaussian_filter

from casapurify.analysis.gaussians import Gaussians, fit_gaussians
from casapurify.calibration.averages import Averages, averaged_intensity
from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import LIGHT_SPEED
from casapurify.core.units import ARCSEC
from casapurify.data.stream import Stream
from casapurify.data.visibilities import Visibilities
from casapurify.jones.station.interval import Interval
from casapurify.run.results import ChannelImage

_MAS = ARCSEC / 1000
_BOLTZMANN = 1.380649e-23
_SECONDS = 300.0
# The fit is to the means in cells of the uv plane, of which there are this many to the reciprocal of the field.
_CELLS_A_FIELD = 8
_MOST_COMPONENTS = 12
# A component is started at a peak above this many σ, and above this share of the highest,
_DETECTED = 7.0
_FAINTEST = 2e-3
# and is kept if it takes this share off χ², and its flux is so many times its error.
_LEAST_GAIN = 0.05
_SIGNIFICANT = 3.0
# It is resolved if its FWHM² is this many errors above zero.
_RESOLVED = 3.0
# The core has at least this share of the highest brightness temperature.
_HOT = 0.25
# No flux is believed to better than this share, as gains that close may be out by that.
_SYSTEMATIC = 0.01


def compact_components(chunks: Stream[Visibilities], image: ChannelImage, frequency: float) -> dict[str, Array]:
    """The columns of a table, from calibrated data. The core comes first.

    Each next Gaussian starts at the highest peak of what those so far leave of the image's model.
    """
    table, _ = averaged_intensity(chunks, Interval(_SECONDS))
    fringe, grid = table.fringe, image.grid
    uv, data, errors = _in_cells(table, 1 / (_CELLS_A_FIELD * 2 * grid.half_width))
    width = max(image.beam.minor, fringe) / 2
    model = image.sky.restored(Beam(width, width), grid)[0]
    places = grid.places / fringe
    found: Gaussians | None = None
    for _ in range(_MOST_COMPONENTS):
        values = found.values if found else np.zeros((0, 4))
        left = model - _drawn(values, places, width / fringe)
        left = gaussian_filter(left, 0.5 * width / grid.dx)
        peak = np.unravel_index(left.argmax(), left.shape)
        if left[peak] < max(_DETECTED * image.noise[0] / 4, _FAINTEST * model.max() / 4):
            break
        trial = fit_gaussians(uv * fringe, data, errors, np.vstack([values, [2 * left[peak], *places[peak], 0.2]]))
        if found and (trial.misfit > (1 - _LEAST_GAIN) * found.misfit or not _are_significant(trial)):
            break
        found = trial
    return _columns(found, fringe, image, frequency) if found and _are_significant(found) else {}


def _in_cells(table: Averages, cell: float) -> tuple[Array, Array, Array]:
    """Windows and times that sample nearly the same place become one sample: its uv, its value and its error."""
    uv = np.column_stack([table.u, table.v])
    _, group = np.unique(np.rint(uv / cell), axis=0, return_inverse=True)
    weights = np.bincount(group.ravel(), 1 / table.variance)
    u, v, real, imaginary = (
        np.bincount(group.ravel(), values / table.variance) / weights
        for values in (*uv.T, table.data.real, table.data.imag)
    )
    data = real + 1j * imaginary
    return np.column_stack([u, v]), data, np.sqrt(1 / weights + (_SYSTEMATIC * np.abs(data)) ** 2)


def _drawn(values: Array, places: Array, width: float) -> Array:
    """In Jy per round beam of that FWHM."""
    image = np.zeros(places.shape[:2])
    for flux, east, north, square in values:
        total = square + width**2
        along = (
            np.exp(-4 * np.log(2) * offsets**2 / total) for offsets in (places[:, 0, 1] - north, places[0, :, 0] - east)
        )
        image += flux * width**2 / total * np.outer(*along)
    return image


def _are_significant(found: Gaussians) -> bool:
    return bool((found.values[:, 0] > _SIGNIFICANT * np.sqrt(np.einsum("cc->c", found.covariance[:, 0, :, 0]))).all())


def _core(values: Array, temperature: Array) -> int:
    """Of the hottest components, the one that lies furthest from where the rest of the jet goes."""
    offsets = values[:, 1:3] - values[temperature.argmax(), 1:3]
    downstream = offsets @ (values[:, 0] @ offsets)
    return int(np.argmin(np.where(temperature > _HOT * temperature.max(), downstream, np.inf)))


def _columns(found: Gaussians, fringe: float, image: ChannelImage, frequency: float) -> dict[str, Array]:
    flux, _, _, square = found.values.T
    covariances = np.einsum("cicj->cij", found.covariance)
    flux_error, square_error = np.sqrt(covariances[:, [0, 3], [0, 3]]).T
    # The least size that the image's noise lets a component of this flux show (Lobanov 2005), with no ratio above
    # what the calibration allows.
    ratio = np.clip(flux / image.noise[0], 2, 1 / _SYSTEMATIC)
    least = 4 * np.log(2) / np.pi * image.beam.major * image.beam.minor / fringe**2 * np.log(ratio / (ratio - 1))
    is_limit = square < np.maximum(_RESOLVED * square_error, least)
    square = np.where(is_limit, np.maximum(square + _RESOLVED * square_error, least), square)
    to_kelvin = 2 * np.log(2) / np.pi * 1e-26 * (LIGHT_SPEED / frequency / fringe) ** 2 / _BOLTZMANN
    temperature = to_kelvin * flux / square
    by_logs = np.column_stack([1 / flux, np.zeros((len(flux), 2)), -1 / square])
    temperature_error = temperature * np.sqrt(np.einsum("ci,cij,cj->c", by_logs, covariances, by_logs))

    core, to_mas = _core(found.values, temperature), fringe / _MAS
    offsets = (found.values[:, 1:3] - found.values[core, 1:3]) * to_mas
    with_core = np.einsum("cii->ci", found.covariance[:, 1:3, core, 1:3])
    variances = covariances[:, [1, 2], [1, 2]]
    offset_errors = np.sqrt(np.maximum(variances + variances[core] - 2 * with_core, 0)) * to_mas
    columns = {
        "I": flux,
        "E_I": flux_error,
        "EAST": offsets[:, 0],
        "E_EAST": offset_errors[:, 0],
        "NORTH": offsets[:, 1],
        "E_NORTH": offset_errors[:, 1],
        "RADIUS": np.hypot(*offsets.T),
        "THETA": np.degrees(np.arctan2(*offsets.T)),
        "FWHM": np.sqrt(square) * to_mas,
        "E_FWHM": np.where(is_limit, np.nan, square_error / (2 * np.sqrt(square)) * to_mas),
        "TB": temperature,
        "E_TB": np.where(is_limit, np.nan, temperature_error),
        "UNRESOLVED": is_limit,
        "L": found.values[:, 1] * to_mas,
        "M": found.values[:, 2] * to_mas,
    }
    order = np.argsort(columns["RADIUS"])
    return {name: values[order] for name, values in columns.items()}
