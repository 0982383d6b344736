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
from casapurify.sky.model import Sky
from casapurify.sky.points import Points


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


def read_start(paths: tuple[Path, ...], stokes: str, grid: Grid, observation: Observation, frequency: float) -> Sky:
    """The sum of the start models. One that a task wrote gives its points back as they were."""
    pixels, points = np.zeros((len(stokes), *grid.shape), np.float32), [Points.none(len(stokes))]
    for path in paths:
        image, rows = read_image(path).without_points(frequency, observation.centre)
        planes = image.in_jansky_per_pixel(image.planes(stokes, frequency))
        placed = image.rebinned_on(planes, grid, observation.centre)
        own = Points.from_table(rows)
        own = own.with_fluxes(np.equal.outer(list(stokes), image.stokes) @ own.fluxes)
        own = own[np.flatnonzero(own.fluxes.any(axis=0))]
        elsewhere = image.centre and not grid.contains(observation.centre.cosines_of(image.centre)[:2])
        lands = placed.any() or grid.contains(own.places).any()
        if not set(stokes) & set(image.stokes) or (not lands and (planes.any() or (len(own) and elsewhere))):
            raise DataError(f"The startmodel {path} has no Stokes {stokes} inside this field. Check its coordinates.")
        pixels += placed
        points.append(own)
    return Sky(pixels, Points.joined(points))
