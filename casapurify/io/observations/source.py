"""What the selection needs from a file, whatever its format."""

import math
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from casapurify.core.arrays import Array
from casapurify.core.direction import FRAMES, Direction
from casapurify.core.ranks import Ranks
from casapurify.data.visibilities import Station
from casapurify.errors import DataError

Rows = range | Array
# Columns are read side by side in so many rows, which stay in the cache of a file that stores whole rows together.
SLAB_ROWS = 1 << 14


@dataclass(frozen=True, eq=False)
class Window:
    """A spectral window with its correlations; `spw` is the number that users select it by."""

    spw: int
    name: str
    frequencies: Array
    widths: Array
    correlations: tuple[str, ...]
    frame: str
    mixing: Array | None = None  # from the stored correlations to these, if those are of mixed feeds


@dataclass(frozen=True)
class Field:
    """`centre` is in the frame whose axes the uvw follow. A field with a `fault` cannot be imaged."""

    name: str
    centre: Direction
    pointing: Direction
    fault: str = ""


class Source(ABC):
    """A file of visibilities. Rows are read inside `opened()`."""

    path: Path
    size: int
    telescope: str
    windows: dict[int, Window]
    fields: list[Field]
    stations: list[Station]
    intents: list[str]
    jansky: float = 1.0
    """What a correlation is multiplied by to be in Jy, with I the mean of the parallel hands."""
    x_is_east: bool = False
    has_zeros: bool = False
    """Whether unflagged zeros have been met, and the user told."""

    @abstractmethod
    def rest_frequency(self, field: int, window: int) -> float | None:
        """Of the first line that the file names."""

    @abstractmethod
    def opened(self) -> AbstractContextManager[object]:
        """Hold the file open for reading; a fault in it becomes a DataError."""

    @abstractmethod
    def column(self, name: str, rows: Rows) -> Array:
        """One of uvw, time, interval, antenna1, antenna2, field, window, scan, observation and state."""

    @abstractmethod
    def choose_columns(self, datacolumn: str, rows: dict[int, Array], ranks: Ranks) -> str:
        """Settle which data and weights to read for these rows of each window, and describe them.

        All the `ranks` call it, and share what must be looked at in every row.
        """

    @abstractmethod
    def samples(self, window: int, rows: Rows, channels: slice) -> tuple[Array, Array]:
        """Data and weights, each (correlation, row, channel), with a weight of zero under a flag."""


def jansky_of(path: Path, unit: str, convention: str) -> float:
    """`Source.jansky` from the data's unit, and from whether I is the 'sum' or the 'avg' of the parallel hands."""
    sizes = {"": 1.0, "uncalib": 1.0, "jy": 1.0, "jansky": 1.0, "mjy": 1e-3, "ujy": 1e-6}
    size = 1e6 if unit.strip() == "MJy" else sizes.get(unit.strip().lower())
    if size is None:
        raise DataError(f"The visibilities of {path} are in {unit!r}. Calibrate them to Jy first.")
    return size * (2 if convention.strip().lower() == "sum" else 1)


def pointing_among(centre: Direction, *named: Direction) -> Direction:
    """The first that is elsewhere than the centre, as a phase shift leaves it. Writers put zeros for 'unknown'."""
    known = (own for own in named if own.frame in FRAMES and (own.ra or own.dec) and math.isfinite(own.ra + own.dec))
    return next((own for own in known if 1e-7 < centre.separation(own) < math.pi / 2), centre)
