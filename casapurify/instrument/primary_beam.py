"""The power pattern of a baseline on the sky."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from casapurify.compiler.kernel import kernel
from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.core.units import LENGTH, quantity
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError, ParameterError
from casapurify.instrument.dishes import Airy, Dish, Gaussian, dish_of
from casapurify.io.images.sky_image import SkyImage

# In wavelengths over the diameter: the power is below 2% from here on.
_MAIN_LOBE = 1.1
# A large image takes the pattern from a table of this many radii.
_TABLE = 4096
OWN = "telescope"
MODELS = ("airy", "gaussian", OWN)


class Pattern(Protocol):
    def power(self, places: Array, frequency: float) -> Array:
        """At (…, 2) of l and m about the image's centre."""

    def extent(self, frequency: float, main_lobe: bool = False) -> tuple[Array, float]:
        """The l and m of its centre, and the radius beyond which it is negligible."""


@dataclass(frozen=True)
class DishPair:
    first: Dish
    second: Dish
    aim: tuple[float, ...]  # l, m and n

    def power(self, places: Array, frequency: float) -> Array:
        east, north = (np.ascontiguousarray(places[..., axis], float).reshape(-1) for axis in range(2))
        _sines(east, north, np.array(self.aim, float), sine := np.empty(len(east)))
        if sine.size > 4 * _TABLE:
            table = self._radial(np.linspace(0, widest := float(sine.max()), _TABLE), frequency)
            _look_up(table, sine, (_TABLE - 1) / (widest or 1), power := np.empty(len(sine), np.float32))
            return power.reshape(places.shape[:-1])
        return self._radial(sine.reshape(places.shape[:-1]), frequency)

    def _radial(self, sine: Array, frequency: float) -> Array:
        voltage = self.first.voltage(sine, frequency)
        return np.asarray(
            voltage * (voltage if self.second == self.first else self.second.voltage(sine, frequency)), np.float32
        )

    def extent(self, frequency: float, main_lobe: bool = False) -> tuple[Array, float]:
        reach = max((_MAIN_LOBE if main_lobe else dish.reach) / dish.diameter for dish in (self.first, self.second))
        return np.array(self.aim[:2]), reach * LIGHT_SPEED / frequency


@kernel
def _sines(east: Array, north: Array, aim: Array, out: Array) -> None:
    """Of the angles from the aim, up to a right angle."""
    for n in range(len(out)):
        depth = np.sqrt(max(1 - east[n] ** 2 - north[n] ** 2, 0.0))
        chord = min((east[n] - aim[0]) ** 2 + (north[n] - aim[1]) ** 2 + (depth - aim[2]) ** 2, 2.0)
        out[n] = np.sqrt(chord * (1 - chord / 4))


@kernel
def _look_up(table: Array, values: Array, scale: float, out: Array) -> None:
    for n in range(len(out)):
        below = np.uintp(min(int(values[n] * scale), len(table) - 2))
        out[n] = table[below] + (table[below + np.uintp(1)] - table[below]) * (values[n] * scale - below)


@dataclass(frozen=True, eq=False)
class Sampled:
    """A user's image of the beam. One of several channels is interpolated; a single one serves all frequencies."""

    planes: Array  # (channel, y, x) on the grid
    frequencies: Array  # rising
    grid: Grid

    def power(self, places: Array, frequency: float) -> Array:
        at = np.interp(frequency, self.frequencies, np.arange(len(self.planes)))
        plane = self.planes[int(at)] * (1 - at % 1) + self.planes[int(np.ceil(at))] * (at % 1)
        return self.grid.sampled(plane, places.reshape(-1, 2)).reshape(places.shape[:-1]).astype(np.float32)

    def extent(self, frequency: float, main_lobe: bool = False) -> tuple[Array, float]:
        return np.zeros(2), np.inf


def dish_diameter(observation: Observation) -> float:
    """The median over the stations that give one; zero if none does."""
    known = [station.diameter for station in observation.stations if station.diameter > 0]
    return float(np.median(known)) if known else 0.0


def is_model(choice: str) -> bool:
    return choice.partition(":")[0].lower() in MODELS


def station_dishes(choice: str, observation: Observation) -> list[Dish]:
    """For one of `MODELS`, with an optional ':25m'."""
    kind, _, size = choice.lower().partition(":")
    makers: dict[str, Callable[[float], Dish]] = {
        "airy": Airy, "gaussian": Gaussian, OWN: lambda diameter: dish_of(observation.telescope, diameter),
    }  # fmt: skip
    usual = quantity(size, LENGTH, "m") if size else dish_diameter(observation)
    dishes = [
        makers[kind](float(own.diameter) if own.diameter > 0 and not size else usual) for own in observation.stations
    ]
    if not all(dish.diameter > 0 for dish in dishes):
        raise ParameterError(f"The data give no dish diameter. Give one, as pb='{kind.replace(OWN, 'airy')}:25m'.")
    return dishes


def aimed(first: Dish, second: Dish, pointing: Direction, centre: Direction) -> DishPair:
    return DishPair(first, second, tuple(centre.cosines_of(pointing)))


def sampled(image: SkyImage, grid: Grid, centre: Direction) -> Sampled:
    frequencies = np.zeros(1) if image.frequencies is None else image.frequencies
    order = np.argsort(frequencies)
    planes = image.sampled_on(image.data[order, 0], grid, centre, order=1) * (0.01 if image.unit.strip() == "%" else 1)
    if not planes.max() > 0:
        raise DataError(f"The primary beam {image.path} is nowhere positive in this field. Check its coordinates.")
    return Sampled(planes, frequencies[order], grid)
