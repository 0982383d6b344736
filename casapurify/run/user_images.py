"""The user's images and masks, on the image's grid."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.doppler import FREQUENCY_FRAMES, doppler_factors
from casapurify.core.grid import Grid
from casapurify.data.visibilities import Observation
from casapurify.io.file_kind import is_fits
from casapurify.io.images.image_reader import read_image
from casapurify.io.images.regions import ds9_mask, is_ds9, is_region_text, region_mask
from casapurify.io.images.sky_image import SkyImage
from casapurify.io.text import read_text


class UserImages:
    """Each file is read once for all the channels."""

    def __init__(self, grid: Grid, observation: Observation, stokes: str) -> None:
        self.grid, self.centre, self.stokes, self._observation = grid, observation.centre, stokes, observation
        self._read: dict[Path, SkyImage] = {}

    def image(self, path: Path) -> SkyImage:
        """With its frequencies in the outputs' frame."""
        if path not in self._read:
            image, own = read_image(path), self._observation
            if (
                image.frequencies is not None
                and len(image.frequencies) > 1
                and image.frequency_frame in FREQUENCY_FRAMES
            ):
                factor = doppler_factors(
                    image.frequency_frame, own.frequency_frame, np.array([own.start]), own.site, own.centre
                )
                image = replace(image, frequencies=image.frequencies * factor)
            self._read[path] = image
        return self._read[path]

    def mask(self, masks: tuple[str, ...], frequency: float, channel: int | None) -> Array:
        """The union of the masks, (y, x). An image masks where any of its Stokes planes is not zero."""
        grid, centre = self.grid, self.centre
        total = np.zeros(grid.shape, bool)
        for mask in masks:
            path = Path(mask).expanduser()
            if is_region_text(mask) or (not os.path.lexists(path) and is_ds9(mask)):
                text = mask
            elif path.is_file() and not is_fits(path, or_gzip=True):
                text = read_text(path)
            else:
                image = self.image(path)
                # One image of a cube's data needs all of that cube's mask.
                planes = image.data.any(axis=0) if channel is None else image.planes(image.stokes, frequency)
                total |= image.sampled_on(np.asarray(planes.any(axis=0), np.float32), grid, centre, order=0) > 0
                continue
            plane = None if channel is None else (channel, frequency)
            total |= ds9_mask(text, grid, centre) if is_ds9(text) else region_mask(text, grid, centre, plane)
        return total
