"""Emission on the image's own grid."""

from dataclasses import dataclass

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam, convolve
from casapurify.core.grid import Grid
from casapurify.sky.component import Instrument


@dataclass(frozen=True, eq=False)
class Pixels:
    """`image` is (Stokes, y, x) in Jy/pixel."""

    image: Array

    def visibilities(self, instrument: Instrument) -> Array:
        return instrument.of_pixels(self.image)

    def on_pixels(self, grid: Grid) -> Array:
        return self.image

    def under(self, beam: Beam, grid: Grid) -> Array:
        return convolve(self.image, beam, grid)
