"""The user's masks and start models, on the image's grid."""

from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.data.file_kind import is_fits
from casapurify.data.regions import is_region_text, region_mask
from casapurify.data.sky_image import read_image
from casapurify.data.text import read_text
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError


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
