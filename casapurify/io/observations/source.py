"""What every reader offers of a file of visibilities, whatever its format."""

import math
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from casapurify.core.arrays import Array
from casapurify.core.direction import FRAMES, Direction
from casapurify.data.visibilities import Station
from casapurify.errors import DataError

RowNumbers = range | Array
# Columns are read side by side in this many rows, which stay in the cache of a file that stores whole rows together.
SLAB_ROWS = 1 << 14
# In radians: a pointing this close to the phase centre differs from it only by rounding.
_ROUNDING = 1e-7
_JANSKY_PER_UNIT = {"": 1.0, "uncalib": 1.0, "jy": 1.0, "jansky": 1.0, "mjy": 1e-3, "ujy": 1e-6}


@dataclass(frozen=True, eq=False, kw_only=True)
class SpectralWindow:
    """A set of channels, with the correlations that were recorded in them."""

    spw: int  # the number that users select it by
    name: str
    frequencies: Array  # (channel,), Hz
    widths: Array  # (channel,), Hz
    correlations: tuple[str, ...]
    frame: str
    mixing: Array | None = None  # the matrix from the stored correlations to these, if they are of mixed feeds


@dataclass(frozen=True)
class Field:
    """A target on the sky."""

    name: str
    centre: Direction  # the phase centre, in the frame whose axes the uvw follow
    pointing: Direction
    fault: str = ""  # why it cannot be imaged, as the rest of a sentence that starts "The field"


class VisibilityFile(ABC):
    """A file of visibilities, whose rows are read inside `opened()`.

    Outside `opened()` it can be pickled, and the pickle holds nothing that grows with the number of rows.
    """

    path: Path
    size: int  # the number of rows
    telescope: str
    windows: dict[int, SpectralWindow]
    fields: list[Field]
    stations: list[Station]
    intents: list[str]
    jansky: float = 1.0
    """What a correlation is multiplied by to be in Jy, with I the mean of the parallel hands."""
    x_is_east: bool = False
    """Whether the file declares that its X feeds point east, against the IAU's convention."""
    warned_of_zeros: bool = False
    """Whether the user has been told that some unflagged samples are exactly zero."""

    @abstractmethod
    def rest_frequency(self, field: int, window: int) -> float | None:
        """Return the rest frequency in Hz of the first line that the file names for a field and window."""

    @abstractmethod
    def opened(self) -> AbstractContextManager[object]:
        """Hold the file open for reading. A fault in the file becomes a DataError."""

    @abstractmethod
    def column(self, name: str, rows: RowNumbers) -> Array:
        """Read one of uvw, time, interval, antenna1, antenna2, field, window, scan, observation and state."""

    @abstractmethod
    def choose_columns(self, datacolumn: str, rows_by_window: dict[int, Array]) -> str:
        """Settle which data and weights to read for the selected rows, and describe the choice for the log."""

    @abstractmethod
    def samples(self, window: int, rows: RowNumbers, channels: slice) -> tuple[Array, Array]:
        """Read the data and weights, each (correlation, row, channel). A flagged sample has no positive weight."""


def jansky_of(path: Path, unit: str, convention: str) -> float:
    """Return `VisibilityFile.jansky` for data in a unit, where I is the 'sum' or the 'avg' of the parallel hands."""
    # Only the case of its first letter tells a megajansky from a millijansky.
    size = 1e6 if unit.strip() == "MJy" else _JANSKY_PER_UNIT.get(unit.strip().lower())
    if size is None:
        raise DataError(f"The visibilities of {path} are in {unit!r}. Calibrate them to Jy first.")
    return 2 * size if convention.strip().lower() == "sum" else size


def pointing_among(centre: Direction, *candidates: Direction) -> Direction:
    """Return where the dishes point: the first candidate that is away from the phase centre, or else that centre.

    A phase shift moves the centre, and leaves the pointing in another column. Writers put zeros for 'unknown'.
    """
    for candidate in candidates:
        is_zero = candidate.ra == 0 and candidate.dec == 0
        if is_zero or candidate.frame not in FRAMES or not math.isfinite(candidate.ra + candidate.dec):
            continue
        if _ROUNDING < centre.separation(candidate) < math.pi / 2:
            return candidate
    return centre
