"""The dishes' power pattern on the sky."""

from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.core.units import LENGTH, quantity
from casapurify.data.sky_image import read_image
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError, ParameterError

# The FWHM of a uniformly lit dish, in wavelengths over its diameter.
_AIRY_WIDTH = 1.029


def dish_diameter(observation: Observation) -> float:
    """The median over the stations that give one; zero if none does."""
    known = [station.diameter for station in observation.stations if station.diameter > 0]
    return float(np.median(known)) if known else 0.0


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
