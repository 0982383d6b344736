"""An image with its coordinates, ready to be written."""

from collections.abc import Sequence
from dataclasses import dataclass

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.data.model_points import ModelPoints
from casapurify.data.visibilities import Observation
from casapurify.products.beam import Beam


@dataclass(frozen=True)
class Spectrum:
    """A regular frequency axis, in Hz."""

    first: float
    step: float
    count: int
    veltype: str = "radio"
    kind: str = "FREQ"  # or FDEP, for Faraday depth in rad/m²

    @property
    def frequencies(self) -> list[float]:
        return [self.first + self.step * index for index in range(self.count)]


@dataclass(frozen=True, eq=False)
class Cube:
    """`data` is (channel, Stokes, y, x), with NaN where it is blank. `beams` has one for each channel."""

    data: Array
    unit: str
    stokes: Sequence[str]
    grid: Grid
    spectrum: Spectrum
    observation: Observation
    beams: Sequence[Beam] = ()
    points: ModelPoints | None = None
    history: Sequence[str] = ()

    @property
    def rest_frequency(self) -> float:
        return self.observation.rest_frequency or self.spectrum.first
