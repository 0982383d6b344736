"""The flag table of a UVFITS file (AIPS Memo 117)."""

from typing import Any

import numpy as np

from casapurify.core.arrays import Array
from casapurify.io.observations.aips_tables import table_rows

# In days: the table's times are in single precision.
_TIME_SLACK = 1e-6


class FlagTable:
    """The entries of an AIPS FG table. As in AIPS, only the table with the highest version holds.

    Its numbers count from one, and a zero stands for 'all'. Its times are days from `origin`, an MJD in seconds.
    """

    def __init__(self, tables: list[Any], origin: float, if_count: int) -> None:
        self._origin = origin
        self._if_count = if_count
        self._entries: list[dict[str, Array]] = []
        if tables:
            by_version = sorted(tables, key=lambda table: table.header.get("EXTVER", 1))
            for row in table_rows(by_version[-1]):
                # Copies outlive the open file.
                self._entries.append({name: np.array(value) for name, value in row.items()})

    def __len__(self) -> int:
        return len(self._entries)

    def apply(self, weights: Array, *, time: Array, identifiers: Array, if_index: int, first_channel: int) -> None:
        """Zero the flagged `weights` (correlation, row, channel) of some rows of one IF.

        `identifiers` (row, 5) are the source, subarray, frequency set-up and two antennas, as the file numbers them.
        `if_index` and `first_channel` count from zero.
        """
        source, subarray, setup, antenna1, antenna2 = identifiers.T
        days = (time - self._origin) / 86400
        channels = first_channel + 1 + np.arange(weights.shape[2])
        for entry in self._entries:
            first_if, last_if = entry["IFS"][:2]
            if not first_if <= if_index + 1 <= (last_if or self._if_count):
                continue
            start, end = entry["TIME RANGE"]
            rows = ((days >= start - _TIME_SLACK) & (days <= end + _TIME_SLACK)) | (start == end == 0)
            for name, numbers in (("SOURCE", source), ("SUBARRAY", subarray), ("FREQ ID", setup)):
                rows &= (numbers == entry[name]) | (entry[name] <= 0)
            for antenna in entry["ANTS"]:
                rows &= (antenna1 == antenna) | (antenna2 == antenna) | (antenna <= 0)
            low, high = entry["CHANS"][:2]
            flagged_channels = (channels >= low) & (channels <= (high or np.inf))
            correlations = entry["PFLAGS"][: len(weights)].astype(bool)
            weights[np.ix_(correlations, rows, flagged_channels)] = 0
