"""The sky as a sum of components."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.products.beam import Beam
from casapurify.sky.component import Component, Instrument
from casapurify.sky.pixels import Pixels


@dataclass(frozen=True, eq=False)
class Sky:
    """It is itself a `Component`. `pixels` is (Stokes, y, x) in Jy/pixel: the unknown of the convex problem."""

    pixels: Array

    @classmethod
    def empty(cls, shape: tuple[int, int, int]) -> "Sky":
        return cls(np.zeros(shape, np.float32))

    @classmethod
    def stacked(cls, skies: Sequence["Sky"]) -> "Sky":
        """Skies of different Stokes parameters as one."""
        return cls(np.concatenate([sky.pixels for sky in skies]))

    @property
    def components(self) -> list[Component]:
        return [Pixels(self.pixels)]

    @property
    def is_empty(self) -> bool:
        return not self.pixels.any()

    def planes(self, chosen: list[int]) -> "Sky":
        return Sky(self.pixels[chosen])

    def visibilities(self, instrument: Instrument) -> Array:
        return reduce(np.add, (component.visibilities(instrument) for component in self.components))

    def on_pixels(self, grid: Grid) -> Array:
        return reduce(np.add, (component.on_pixels(grid) for component in self.components))

    def under(self, beam: Beam, grid: Grid) -> Array:
        return reduce(np.add, (component.under(beam, grid) for component in self.components))
