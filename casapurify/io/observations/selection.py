"""Which rows and channels of a file the user asked for."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.visibilities import in_wavelengths
from casapurify.errors import DataError, ParameterError
from casapurify.io.observations import syntax
from casapurify.io.observations.source import VisibilityFile

log = logging.getLogger(__name__)

# The rows that are tested at once, which bounds the memory.
_BATCH_ROWS = 1 << 18


@dataclass(frozen=True)
class Selection:
    """tclean's selection parameters for one file, in CASA's syntax. An empty one selects everything."""

    field: str = ""
    spw: str = ""
    timerange: str = ""
    uvrange: str = ""
    antenna: str = ""
    scan: str = ""
    observation: str = ""
    intent: str = ""

    def __str__(self) -> str:
        return ", ".join(f"{name}={text!r}" for name, text in asdict(self).items() if text)

    def channels(self, file: VisibilityFile) -> dict[int, Array]:
        """Return the selected channel numbers of each selected window."""
        with self._naming_errors("spw"):
            return syntax.match_channels(self.spw or "*", file.windows)

    def within_uvrange(self, uvw: Array, frequencies: Array) -> Array:
        """Tell for each sample (row, channel) whether `uvrange` selects it."""
        with self._naming_errors("uvrange"):
            ranges = syntax.uv_ranges(self.uvrange)
        metres = np.hypot(uvw[:, 0], uvw[:, 1])
        inside = np.zeros((len(uvw), len(frequencies)), bool)
        for limits in ranges:
            length = in_wavelengths(metres, frequencies) if limits.in_wavelengths else metres[:, None]
            inside |= (length >= limits.low) & (length <= limits.high)
        return inside

    def rows(self, file: VisibilityFile) -> dict[tuple[int, int], Array]:
        """Return the selected row numbers of an open file, for each window and field that has any."""
        if not file.size or not file.windows:
            raise DataError(f"{file.path} has no rows of visibilities.")
        selected_windows = list(self.channels(file))
        if self.spw and syntax.overruns(self.spw, file.windows):
            log.warning("spw=%r goes on past the last channel of %s.", self.spw, file.path)

        field_count = len(file.fields)
        found: dict[tuple[int, int], list[Array]] = defaultdict(list)
        for start in range(0, file.size, _BATCH_ROWS):
            batch = range(start, min(start + _BATCH_ROWS, file.size))
            window = file.column("window", batch)
            field = file.column("field", batch)
            windows_are_listed = set(np.unique(window)) <= set(file.windows)
            if not windows_are_listed or field.min() < 0 or field.max() >= field_count:
                raise DataError(f"{file.path} is inconsistent: rows name a window or field that it does not list.")
            selected = np.isin(window, selected_windows) & self._match_rows(file, batch)
            pairs = window * field_count + field  # One number for both is quicker to sort.
            for pair in np.unique(pairs[selected]):
                found[divmod(int(pair), field_count)].append(start + np.flatnonzero(selected & (pairs == pair)))
        if not found:
            first = syntax.format_time(_time_of_row(file, 0))
            last = syntax.format_time(_time_of_row(file, file.size - 1))
            raise DataError(
                f"The selection {self} matches no row of {file.path}, which runs from {first} to {last}. "
                "Widen the selection."
            )
        return {key: np.concatenate(found[key]) for key in sorted(found)}

    def _match_rows(self, file: VisibilityFile, rows: range) -> Array:
        """Tell which rows pass every parameter but `spw` and `uvrange`, which depend on the channel."""
        selected = np.ones(len(rows), bool)
        if self.field:
            with self._naming_errors("field"):
                fields = syntax.match_names(self.field, [field.name for field in file.fields])
            selected &= fields[file.column("field", rows)]
        if self.intent:
            with self._naming_errors("intent"):
                states = syntax.match_intents(self.intent, file.intents)
            # A row with no state has the number −1, and so reads the False at the end.
            selected &= np.append(states, False)[file.column("state", rows)]
        if self.antenna:
            with self._naming_errors("antenna"):
                baselines = syntax.match_baselines(self.antenna, file.stations)
            selected &= baselines[file.column("antenna1", rows), file.column("antenna2", rows)]
        if self.scan:
            with self._naming_errors("scan"):
                selected &= syntax.match_numbers(self.scan, file.column("scan", rows))
        if self.observation:
            with self._naming_errors("observation"):
                selected &= syntax.match_numbers(self.observation, file.column("observation", rows))
        if self.timerange:
            times = file.column("time", rows)
            intervals = file.column("interval", rows)
            with self._naming_errors("timerange"):
                selected &= syntax.match_times(self.timerange, times, intervals, start=_time_of_row(file, 0))
        return selected

    @contextmanager
    def _naming_errors(self, name: str) -> Iterator[None]:
        """Put a parameter's name and text in front of any error in parsing it."""
        try:
            yield
        except ParameterError as error:
            raise ParameterError(f"{name}={getattr(self, name)!r}: {error}.") from None


def _time_of_row(file: VisibilityFile, row: int) -> float:
    return float(file.column("time", range(row, row + 1))[0])
