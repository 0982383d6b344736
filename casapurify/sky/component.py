"""What every kind of emission can do."""

from typing import Protocol

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import Grid
from casapurify.model.jones import Part
from casapurify.sky.band import Spectra


class Instrument(Protocol):
    """Some rows of an observation. It gives their Stokes visibilities, (Stokes, row, channel) in Jy."""

    def of_pixels(self, image: Array) -> Array: ...

    def under(self, spectra: Spectra | None) -> "Instrument": ...

    def of_points(self, places: Array, spreads: Array, carriers: Array) -> Part:
        """The transform of their fluxes, laid out as `DirectSum`'s."""


class Visible(Protocol):
    def visibilities(self, instrument: Instrument) -> Array:
        """(Stokes, row, channel) in Jy."""


class Component(Visible, Protocol):
    def on_pixels(self, grid: Grid) -> Array:
        """(Stokes, y, x) in Jy/pixel."""

    def under(self, beam: Beam, grid: Grid) -> Array:
        """(Stokes, y, x) in Jy/beam."""
