"""The voltage that a station receives from each direction, in the frame of its dish."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.jones.beams.dishes import AIRY_WIDTH, Dish
from casapurify.jones.beams.table import BeamTable


class Voltage(Protocol):
    """Offsets are (place, 2): across and up on the dish, which are l and m at a parallactic angle of zero."""

    @property
    def hands(self) -> str:
        """'RL' or 'XY', or '' if it is the same for any."""

    def half_width(self, frequency: float) -> float:
        """The offset at which the power has fallen to a half."""

    def mean(self, offsets: Array, frequencies: Array) -> Array:
        """(place, channel): that of its two hands."""

    def jones(self, offsets: Array, frequencies: Array) -> Array:
        """(2, 2, place, channel) in its `hands`, or the `mean` if it has none."""


@dataclass(frozen=True)
class RoundVoltage:
    dish: Dish
    hands: str = ""

    def half_width(self, frequency: float) -> float:
        return AIRY_WIDTH / 2 * LIGHT_SPEED / frequency / self.dish.diameter

    def mean(self, offsets: Array, frequencies: Array) -> Array:
        sines = np.hypot(*offsets.T)
        # A table spares the pattern's own cost for each of many places that lie close together.
        radii = np.linspace(sines.min(), sines.max() + 1e-12, 256 if np.ptp(sines) else 2)
        table = np.array([self.dish.voltage(radii, frequency) for frequency in frequencies.tolist()], np.float32).T
        position = (sines - radii[0]) / (radii[1] - radii[0])
        below = np.minimum(position.astype(int), len(radii) - 2)
        return table[below] + np.diff(table, axis=0)[below] * (position - below).astype(np.float32)[:, None]

    def jones(self, offsets: Array, frequencies: Array) -> Array:
        return self.mean(offsets, frequencies)


@dataclass(frozen=True, eq=False)
class CubeVoltage:
    """The `table` has eight entries: the real and the imaginary part of each of the matrix's, row by row."""

    table: BeamTable
    hands: str

    def half_width(self, frequency: float) -> float:
        radii = np.linspace(0, self.table.reach, 200)
        spokes = np.concatenate([np.outer(radii, spoke) for spoke in (*np.eye(2), *-np.eye(2))])
        power = np.mean(np.abs(self.mean(spokes, np.array([frequency])).reshape(4, -1)) ** 2, axis=0)
        return float(radii[np.argmax(np.append(power[:-1] < power[0] / 2, True))])

    def mean(self, offsets: Array, frequencies: Array) -> Array:
        return self._of_trace.at(offsets, frequencies).view(np.complex64)[..., 0]

    def jones(self, offsets: Array, frequencies: Array) -> Array:
        entries = self.table.at(offsets, frequencies).view(np.complex64)
        return np.moveaxis(entries, -1, 0).reshape(2, 2, *entries.shape[:2])

    @cached_property
    def _of_trace(self) -> BeamTable:
        return replace(self.table, values=(self.table.values[..., :2] + self.table.values[..., 6:]) / 2)


def on_dish(places: Array, angles: Array) -> Array:
    """(l cos χ − m sin χ, l sin χ + m cos χ) for places (…, 2) and parallactic angles χ, which broadcast."""
    turned = (places[..., 0] + 1j * places[..., 1]) * np.exp(1j * angles)
    return np.stack([turned.real, turned.imag], axis=-1)


def about(places: Array, turn: Array) -> Array:
    """Places (…, 2) of l and m as they are about another centre, to which the matrix `turn` leads."""
    towards = np.sqrt(np.maximum(1 - np.sum(places**2, axis=-1, keepdims=True), 0))
    return np.concatenate([places, towards], axis=-1) @ turn[:2].T


def mean_power(first: CubeVoltage, second: CubeVoltage, angles: Array) -> BeamTable:
    """½·Re tr(E₁·E₂†), the response of I to I, on the sky and as a mean over some parallactic angles."""
    table = first.table
    step = float(np.abs(table.steps).min())
    half = int(table.reach / step)
    places = step * np.mgrid[-half : half + 1, -half : half + 1][::-1].reshape(2, -1).T
    entries = table.planes_at(places)
    others = entries if second is first else second.table.at(places, table.frequencies)
    power = np.einsum("pfe,pfe->pf", entries, others).reshape(2 * half + 1, 2 * half + 1, -1, 1) / 2
    at_rest = replace(table, values=power, corner=places[0], steps=np.full(2, step))
    total = sum(at_rest.planes_at(on_dish(places, angle)) for angle in angles)
    return replace(at_rest, values=np.reshape(total, power.shape) / np.float32(len(angles)))


@dataclass(frozen=True, eq=False)
class TabledPower:
    """The `Pattern` of a table of the power. `turn` leads from the image's centre to the pointing."""

    table: BeamTable
    turn: Array
    _planes: dict[float, BeamTable] = field(default_factory=dict)

    def power(self, places: Array, frequency: float) -> Array:
        offsets = about(places, self.turn).reshape(-1, 2)
        if len(offsets) < self.table.values[:, :, 0].size / 16:
            return self.table.at(offsets, np.array([frequency])).reshape(places.shape[:-1])
        if frequency not in self._planes:
            self._planes.clear()
            self._planes[frequency] = self.table.for_frequencies(np.array([frequency]))
        return self._planes[frequency].planes_at(offsets).reshape(places.shape[:-1])

    def extent(self, frequency: float, main_lobe: bool = False) -> tuple[Array, float]:
        return self.turn[2, :2], self.table.reach
