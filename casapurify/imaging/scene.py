"""What the user's files say about the sky and the instrument, on the image's grid."""

from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.core.units import LENGTH, quantity
from casapurify.data.regions import is_region_text, region_mask
from casapurify.data.sky_image import read_image
from casapurify.data.stokes import STOKES, response
from casapurify.data.text import read_text
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError, ParameterError
from casapurify.imaging.field_of_view import dish_diameter
from casapurify.operators.measurement import Mueller

# The FWHM of a uniformly lit dish, in wavelengths over its diameter.
_AIRY_WIDTH = 1.029


def read_mask(masks: tuple[str, ...], grid: Grid, observation: Observation, frequency: float) -> Array:
    """The union of the masks, (y, x). An image masks where any of its Stokes planes is not zero."""
    total = np.zeros(grid.shape, bool)
    for mask in masks:
        if is_region_text(mask):
            total |= region_mask(mask, grid, observation.centre)
        elif (path := Path(mask).expanduser()).is_file() and not _is_fits(path):
            total |= region_mask(read_text(path), grid, observation.centre)
        else:
            image = read_image(path)
            marked = np.asarray(image.planes(image.stokes, frequency).any(axis=0), np.float32)
            total |= image.sampled_on(marked, grid, observation.centre, order=0) > 0
    return total


def _is_fits(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(6).startswith((b"SIMPLE", b"\x1f\x8b"))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error


def read_start(paths: tuple[Path, ...], stokes: str, grid: Grid, observation: Observation, frequency: float) -> Array:
    """The sum of the start models, (Stokes, y, x) in Jy/pixel."""
    total = np.zeros((len(stokes), *grid.shape), np.float32)
    for path in paths:
        image = read_image(path)
        planes = image.in_jansky_per_pixel(image.planes(stokes, frequency))
        placed = image.rebinned_on(planes, grid, observation.centre)
        if not set(stokes) & set(image.stokes) or (planes.any() and not placed.any()):
            raise DataError(f"The startmodel {path} has no Stokes {stokes} inside this field. Check its coordinates.")
        total += placed
    return total


def primary_beam(choice: str, grid: Grid, observation: Observation, frequency: float) -> Array:
    """The power pattern (y, x): 'airy' or 'gaussian', each with an optional ':25m', or an image."""
    kind, _, size = choice.partition(":")
    if kind.lower() not in ("airy", "gaussian"):
        image = read_image(Path(choice).expanduser())
        pattern = image.sampled_on(image.planes(image.stokes, frequency)[0], grid, observation.centre, order=1)
        if not pattern.max() > 0:
            raise DataError(f"The primary beam {choice} is nowhere positive in this field. Check its coordinates.")
        return pattern
    diameter = quantity(size, LENGTH, "m") if size else dish_diameter(observation)
    if not diameter > 0:
        raise ParameterError(f"The data give no dish diameter. Give one, as pb='{kind}:25m'.")
    east, north, along = observation.centre.cosines_of(observation.pointing)
    depth = np.sqrt(np.maximum(1 - grid.east**2 - grid.north**2, 0))
    chord = (grid.east - east) ** 2 + (grid.north - north) ** 2 + (depth - along) ** 2
    offset = np.sqrt(chord * (1 - chord / 4)) * diameter * frequency / LIGHT_SPEED
    if kind.lower() == "gaussian":
        return np.exp(-4 * np.log(2) * (offset / _AIRY_WIDTH) ** 2).astype(np.float32)
    from scipy.special import j1

    x = np.maximum(np.pi * offset, 1e-9)
    return ((2 * j1(x) / x) ** 2).astype(np.float32)


def mueller_term(given: Path | Array, stokes: str, grid: Grid, correlations: set[str]) -> Mueller:
    """From a Jones matrix (2, 2[, y, x]) in the feeds' basis or a Mueller matrix (4, 4[, y, x]) in IQUV."""
    matrix = _load(given) if isinstance(given, Path) else given
    if matrix.shape[:2] not in ((2, 2), (4, 4), (len(stokes),) * 2) or matrix.shape[2:] not in ((), grid.shape):
        raise ParameterError(
            f"mueller has the shape {matrix.shape}. Give (4, 4) for a Mueller matrix or (2, 2) for a Jones matrix, "
            f"alone or followed by the image's {grid.shape}."
        )
    matrix = matrix.reshape(*matrix.shape[:2], *(matrix.shape[2:] or (1, 1)))
    if len(matrix) == 2:
        feeds = [hands for hands in ("RL", "XY") if {2 * hands[0], 2 * hands[1]} & correlations]
        if len(feeds) != 1:
            raise ParameterError("A Jones matrix needs data with one kind of feed. Give a Mueller matrix.")
        brightness = response(tuple(a + b for a in feeds[0] for b in feeds[0]), STOKES)
        outer = np.einsum("ikyx,jlyx->ijklyx", matrix, matrix.conj()).reshape(4, 4, *matrix.shape[2:])
        matrix = np.einsum("sp,pqyx,qt->styx", np.linalg.inv(brightness), outer, brightness, optimize=True).real
    if np.iscomplexobj(matrix) and matrix.imag.any() or not np.isfinite(matrix).all() or not matrix[0, 0].any():
        raise ParameterError("A Mueller matrix must be real and finite, in the basis I, Q, U, V, and respond to I.")
    return Mueller(matrix.real[: len(stokes), : len(stokes)].astype(np.float32))


def _load(path: Path) -> Array:
    try:
        if path.suffix == ".npy":
            return np.load(path)
        from astropy.io import fits

        return np.array(fits.getdata(path))
    except (OSError, ValueError, IndexError) as error:
        raise DataError(f"Cannot read the mueller file {path} as FITS or .npy: {error}") from error
