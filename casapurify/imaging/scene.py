"""What the user's files say about the sky and the instrument, on the image's grid."""

from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.core.units import LENGTH, quantity
from casapurify.data.file_kind import is_fits
from casapurify.data.regions import is_region_text, region_mask
from casapurify.data.sky_image import read_image
from casapurify.data.text import read_text
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError, ParameterError
from casapurify.imaging.field_of_view import dish_diameter

# The FWHM of a uniformly lit dish, in wavelengths over its diameter.
_AIRY_WIDTH = 1.029


def read_mask(masks: tuple[str, ...], grid: Grid, observation: Observation, frequency: float) -> Array:
    """The union of the masks, (y, x). An image masks where any of its Stokes planes is not zero."""
    total = np.zeros(grid.shape, bool)
    for mask in masks:
        if is_region_text(mask):
            total |= region_mask(mask, grid, observation.centre)
        elif (path := Path(mask).expanduser()).is_file() and not is_fits(path, or_gzip=True):
            total |= region_mask(read_text(path), grid, observation.centre)
        else:
            image = read_image(path)
            marked = np.asarray(image.planes(image.stokes, frequency).any(axis=0), np.float32)
            total |= image.sampled_on(marked, grid, observation.centre, order=0) > 0
    return total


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
