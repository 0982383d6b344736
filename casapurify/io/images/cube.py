"""An image with its coordinates, ready to be written."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import Grid
from casapurify.core.resources.spool import Spool
from casapurify.data.visibilities import Observation
from casapurify.io.images.model_points import ModelPoints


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


class Planes:
    """A cube's data on disk, a channel at a time. A channel that is never set is blank."""

    def __init__(self, shape: tuple[int, ...], folder: Path | None) -> None:
        self.shape = shape
        self._spool = Spool[Array](shape[0], folder)

    def __len__(self) -> int:
        return self.shape[0]

    def __setitem__(self, channel: int, planes: Array) -> None:
        self._spool[channel] = planes

    def __getitem__(self, channel: int) -> Array:
        planes = self._spool[channel]
        return np.full(self.shape[1:], np.nan, np.float32) if planes is None else planes

    def __iter__(self) -> Iterator[Array]:
        return (self[channel] for channel in range(len(self)))


class Deferred:
    """The data of one channel whose Stokes planes are all the same. The plane is computed when it is first read."""

    def __init__(self, shape: tuple[int, ...], plane: Callable[[], Array]) -> None:
        self.shape = shape
        self._plane = cache(plane)

    def __getitem__(self, channel: int) -> Array:
        return np.broadcast_to(self._plane(), self.shape)[channel]

    def __iter__(self) -> Iterator[Array]:
        yield self[0]


@dataclass(frozen=True, eq=False)
class Cube:
    """`data` is (channel, Stokes, y, x), with NaN where it is blank. `beams` has one for each channel."""

    data: Array | Planes | Deferred
    unit: str
    stokes: Sequence[str]
    grid: Grid
    spectrum: Spectrum
    observation: Observation
    beams: Sequence[Beam] = ()
    points: ModelPoints | None = None
    history: Sequence[str] = ()
    cards: Sequence[tuple[str, float]] = ()
    """Further keywords of its FITS header."""

    @property
    def size(self) -> int:
        """The number of pixels in all its channels and Stokes planes."""
        return math.prod(self.data.shape[:2]) * self.grid.size

    @property
    def rest_frequency(self) -> float:
        return self.observation.rest_frequency or self.spectrum.first
