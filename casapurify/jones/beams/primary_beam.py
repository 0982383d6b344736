"""The power pattern of a baseline on the sky."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.core.kernels import kernel
from casapurify.core.units import LENGTH, quantity
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError, ParameterError
from casapurify.io.images.sky_image import SkyImage
from casapurify.jones.beams.dishes import Airy, Dish, Gaussian, dish_of

# In wavelengths over the diameter: the power is below 2% from here on.
_MAIN_LOBE = 1.1
# A large image takes the pattern from a table of this many radii.
_TABLE_RADII = 4096
# The value of `pb` that asks for the telescope's measured pattern.
TELESCOPE = "telescope"
MODELS = ("airy", "gaussian", TELESCOPE)


class Pattern(Protocol):
    def power(self, places: Array, frequency: float) -> Array:
        """Return the power at places (…, 2) of l and m about the image's centre."""

    def extent(self, frequency: float, main_lobe: bool = False) -> tuple[Array, float]:
        """Return the l and m of its centre, and the radius beyond which it is negligible or its main lobe ends."""


@dataclass(frozen=True)
class DishPair:
    """The power pattern of a baseline, which is the product of the voltage patterns of its two dishes."""

    first: Dish
    second: Dish
    aim: tuple[float, ...]  # the l, m and n of the pointing

    def power(self, places: Array, frequency: float) -> Array:
        shape = places.shape[:-1]
        east = np.ascontiguousarray(places[..., 0], float).reshape(-1)
        north = np.ascontiguousarray(places[..., 1], float).reshape(-1)
        sines = np.empty(len(east))
        _sines_from_aim(east, north, np.array(self.aim, float), sines)
        if len(sines) <= 4 * _TABLE_RADII:
            return self._radial_power(sines.reshape(shape), frequency)
        widest = float(sines.max())
        table = self._radial_power(np.linspace(0, widest, _TABLE_RADII), frequency)
        power = np.empty(len(sines), np.float32)
        _interpolate(table, sines, (_TABLE_RADII - 1) / (widest or 1), power)
        return power.reshape(shape)

    def _radial_power(self, sines: Array, frequency: float) -> Array:
        first = self.first.voltage(sines, frequency)
        second = first if self.second == self.first else self.second.voltage(sines, frequency)
        return np.asarray(first * second, np.float32)

    def extent(self, frequency: float, main_lobe: bool = False) -> tuple[Array, float]:
        reach = max((_MAIN_LOBE if main_lobe else dish.reach) / dish.diameter for dish in (self.first, self.second))
        return np.array(self.aim[:2]), reach * LIGHT_SPEED / frequency


@kernel
def _sines_from_aim(east: Array, north: Array, aim: Array, out: Array) -> None:
    """Fill `out` with the sine of the angle θ between each place (l, m) and the aim (l, m, n), up to a right angle.

    The chord c between two unit vectors gives sin θ = c·√(1 − c²/4), which stays precise at small angles.
    """
    for index in range(len(out)):
        n = np.sqrt(max(1 - east[index] ** 2 - north[index] ** 2, 0.0))
        chord_squared = min((east[index] - aim[0]) ** 2 + (north[index] - aim[1]) ** 2 + (n - aim[2]) ** 2, 2.0)
        out[index] = np.sqrt(chord_squared * (1 - chord_squared / 4))


@kernel
def _interpolate(table: Array, values: Array, scale: float, out: Array) -> None:
    """Fill `out` with the table at the fractional indices `values`·`scale`. Unlike `np.interp`, it needs no search."""
    for index in range(len(out)):
        position = values[index] * scale
        # An unsigned index spares numba's test for a negative one.
        below = np.uintp(min(int(position), len(table) - 2))
        out[index] = table[below] + (table[below + np.uintp(1)] - table[below]) * (position - below)


@dataclass(frozen=True, eq=False)
class Sampled:
    """A user's image of the beam. One of several channels is interpolated; a single one serves all frequencies."""

    planes: Array  # (channel, y, x) on the grid
    frequencies: Array  # rising
    grid: Grid

    def power(self, places: Array, frequency: float) -> Array:
        channel = np.interp(frequency, self.frequencies, np.arange(len(self.planes)))
        fraction = channel % 1
        plane = self.planes[int(channel)] * (1 - fraction) + self.planes[int(np.ceil(channel))] * fraction
        return self.grid.sampled(plane, places.reshape(-1, 2)).reshape(places.shape[:-1]).astype(np.float32)

    def extent(self, frequency: float, main_lobe: bool = False) -> tuple[Array, float]:
        return np.zeros(2), np.inf


def dish_diameter(observation: Observation) -> float:
    """Return the median diameter of the stations that give one, in metres, or zero if none does."""
    known = [station.diameter for station in observation.stations if station.diameter > 0]
    return float(np.median(known)) if known else 0.0


def is_model(choice: str) -> bool:
    """Tell whether a value of `pb` names one of the `MODELS`, and not an image."""
    return choice.partition(":")[0].lower() in MODELS


def station_dishes(choice: str, observation: Observation) -> list[Dish]:
    """Return each station's dish for one of the `MODELS`. A suffix such as ':25m' gives all that diameter."""
    kind, _, size = choice.lower().partition(":")
    if size:
        diameters = [quantity(size, LENGTH, default="m")] * len(observation.stations)
    else:
        usual = dish_diameter(observation)
        diameters = [float(station.diameter) if station.diameter > 0 else usual for station in observation.stations]
    dishes = [
        _dish(kind, station.telescope or observation.telescope, diameter)
        for station, diameter in zip(observation.stations, diameters, strict=True)
    ]
    if not all(dish.diameter > 0 for dish in dishes):
        raise ParameterError(
            f"The data give no dish diameter. Give one, as pb='{kind.replace(TELESCOPE, 'airy')}:25m'."
        )
    return dishes


def _dish(kind: str, telescope: str, diameter: float) -> Dish:
    if kind == "airy":
        return Airy(diameter)
    if kind == "gaussian":
        return Gaussian(diameter)
    return dish_of(telescope, diameter)


def aimed(first: Dish, second: Dish, pointing: Direction, centre: Direction) -> DishPair:
    """Return the pattern of two dishes with a pointing, on an image with this centre."""
    return DishPair(first, second, tuple(centre.cosines_of(pointing)))


def sampled(image: SkyImage, grid: Grid, centre: Direction) -> Sampled:
    """Return the pattern that the first Stokes plane of a user's image gives, on a grid."""
    frequencies = np.zeros(1) if image.frequencies is None else image.frequencies
    order = np.argsort(frequencies)
    planes = image.sampled_on(image.data[order, 0], grid, centre, order=1)
    if image.unit.strip() == "%":
        planes = planes * 0.01
    if not planes.max() > 0:
        raise DataError(f"The primary beam {image.path} is nowhere positive in this field. Check its coordinates.")
    return Sampled(planes, frequencies[order], grid)
