"""The user's images and masks, on the image's grid."""

from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.doppler import FREQUENCY_FRAMES, doppler_factors
from casapurify.core.grid import Grid
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError
from casapurify.io.file_kind import is_fits
from casapurify.io.images.cube import Spectrum
from casapurify.io.images.image_reader import read_image
from casapurify.io.images.regions import CubeChannel, ds9_mask, is_ds9, is_given_as_text, region_mask
from casapurify.io.images.sky_image import SkyImage
from casapurify.io.text import read_text


class UserImages:
    """Each file is read once for all the channels. `cube` is the axis of a job that makes one."""

    def __init__(self, grid: Grid, observation: Observation, stokes: str, cube: Spectrum | None) -> None:
        self.grid = grid
        self.centre = observation.centre
        self.stokes = stokes
        self.observation = observation
        self._cube = cube
        self._read: dict[Path, SkyImage] = {}

    def image(self, path: Path) -> SkyImage:
        """With its frequencies in the outputs' frame."""
        if path not in self._read:
            self._read[path] = self._in_output_frame(read_image(path))
        return self._read[path]

    def in_channel(self, path: Path, frequency: float) -> SkyImage:
        """For a cube: as the channel at this frequency sees it."""
        image, cube = self.image(path), self._cube
        if cube is None:
            return image
        if not image.overlaps(float(np.mean(cube.frequencies)), abs(cube.step) * cube.count).any():
            low, high = np.sort(image.frequencies)[[0, -1]] / 1e9  # type: ignore[arg-type]
            raise DataError(
                f"{path} runs from {low:.6g} to {high:.6g} GHz, and has none of the cube's channels. Regrid it, or "
                "give one plane for them all."
            )
        return image.averaged_over(frequency, abs(cube.step))

    def mask(self, masks: tuple[str, ...], frequency: float, channel: int | None) -> Array:
        """The union of the masks, (y, x), for a channel of a cube or for all the data."""
        return reduce(np.logical_or, (self._one_mask(mask, frequency, channel) for mask in masks))

    def _one_mask(self, mask: str, frequency: float, channel: int | None) -> Array:
        path = Path(mask).expanduser()
        if is_given_as_text(mask):
            text = mask
        elif path.is_file() and not is_fits(path, or_gzip=True):
            text = read_text(path)
        else:
            image = self.image(path)
            # One image of a cube's data needs all of that cube's mask. Any Stokes plane that is not zero counts.
            planes = (
                image.data.any(axis=0)
                if channel is None
                else self.in_channel(path, frequency).planes(image.stokes, frequency)
            )
            return image.sampled_on(np.asarray(planes.any(axis=0), np.float32), self.grid, self.centre, order=0) > 0
        if is_ds9(text):
            return ds9_mask(text, self.grid, self.centre)
        if channel is None:
            return region_mask(text, self.grid, self.centre)
        cube_channel = CubeChannel(
            number=channel,
            frequency=frequency,
            rest_frequency=self.observation.rest_frequency,
            veltype=self._cube.veltype if self._cube else "radio",
            in_cube_frame=lambda frequency, frame: frequency * self._doppler_factor(frame),
        )
        return region_mask(text, self.grid, self.centre, cube_channel)

    def _in_output_frame(self, image: SkyImage) -> SkyImage:
        if image.frequencies is None or len(image.frequencies) == 1 or image.frequency_frame not in FREQUENCY_FRAMES:
            return image
        return replace(image, frequencies=image.frequencies * self._doppler_factor(image.frequency_frame))

    def _doppler_factor(self, frame: str) -> float:
        """From a frame to the outputs', at the start of the observation."""
        observation = self.observation
        start = np.array([observation.start])
        return float(doppler_factors(frame, observation.frequency_frame, start, observation.site, self.centre)[0])
