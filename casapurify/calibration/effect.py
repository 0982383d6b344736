"""A station-based corruption of the data, with real parameters to solve for."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from casapurify.core.arrays import Array
from casapurify.data.visibilities import Visibilities

Template = tuple[Array, Array]
"""For each row the index of a parameter, or −1 for none, and the derivative (correlation, row, channel)."""


class Effect(ABC):
    """`values` are the current parameters, which start at zero; `spreads` are their prior deviations."""

    values: Array
    spreads: Array

    @abstractmethod
    def correct(self, chunk: Visibilities) -> Visibilities:
        """The data with the effect, at its current values, taken out."""

    @abstractmethod
    def templates(self, chunk: Visibilities, model: Array) -> Iterator[Template]:
        """How the corrected data depend, to first order, on what is left of the effect."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """The solutions as plain data."""

    def gauges(self, spectral: bool) -> list[Array]:
        """Unit vectors whose products with the values are held at zero, as a flat or `spectral` sky cannot fix them."""
        return []

    def regauge(self, spectral: bool) -> None:  # noqa: B027 (an effect with no gauges has nothing to do)
        """Move the values along what the sky cannot fix, until those products are zero."""
