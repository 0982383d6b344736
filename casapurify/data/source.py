"""What the selection needs from a file, whatever its format."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.data.visibilities import Station

Rows = range | Array


@dataclass(frozen=True, eq=False)
class Window:
    """A spectral window with its correlations; `spw` is the number that users select it by."""

    spw: int
    name: str
    frequencies: Array
    widths: Array
    correlations: tuple[str, ...]
    frame: str


@dataclass(frozen=True)
class Field:
    name: str
    centre: Direction


class Source(ABC):
    """A file of visibilities. Rows are read inside `opened()`."""

    path: Path
    size: int
    telescope: str
    windows: dict[int, Window]
    fields: list[Field]
    stations: list[Station]
    intents: list[str]

    @abstractmethod
    def opened(self) -> AbstractContextManager[object]:
        """Hold the file open for reading; a fault in it becomes a DataError."""

    @abstractmethod
    def column(self, name: str, rows: Rows) -> Array:
        """One of uvw, time, interval, antenna1, antenna2, field, window, scan, observation and state."""

    @abstractmethod
    def choose_columns(self, datacolumn: str, rows: dict[int, Array]) -> str:
        """Settle which data and weights to read for these rows of each window, and describe them."""

    @abstractmethod
    def samples(self, window: int, rows: Rows, channels: slice) -> tuple[Array, Array]:
        """Data and weights, each (correlation, row, channel), with a weight of zero under a flag."""
