"""The flag table of a UVFITS file (AIPS Memo 117)."""

from typing import Any

import numpy as np

from casapurify.core.arrays import Array


class FlagTable:
    """As in AIPS, the highest version alone holds. Zero stands for 'all', and times are days from `origin`."""

    def __init__(self, tables: list[Any], origin: float, bands: int) -> None:
        newest = sorted(tables, key=lambda hdu: hdu.header.get("EXTVER", 1))[-1:]
        self._rows = [
            {name: np.array(value) for name, value in zip(hdu.columns.names, row, strict=True)}
            for hdu in newest
            for row in hdu.data
        ]
        self._origin, self._bands = origin, bands

    def apply(self, weights: Array, columns: dict[str, Array], groups: Array, band: int, first_channel: int) -> None:
        """Zero the flagged `weights` (correlation, row, channel) of some groups in one IF."""
        if not self._rows:
            return
        *identity, one, two = columns["stored"][groups].T
        days, channels = (
            (columns["time"][groups] - self._origin) / 86400,
            first_channel + 1 + np.arange(weights.shape[2]),
        )
        for row in self._rows:
            if not row["IFS"][0] <= band + 1 <= (row["IFS"][1] or self._bands):
                continue
            start, end = row["TIME RANGE"]
            hit = ((days >= start - 1e-6) & (days <= end + 1e-6)) | (start == end == 0)
            for name, values in zip(("SOURCE", "SUBARRAY", "FREQ ID"), identity, strict=True):
                hit &= (values == row[name]) | (row[name] <= 0)
            for antenna in row["ANTS"]:
                hit &= (one == antenna) | (two == antenna) | (antenna <= 0)
            within = (channels >= row["CHANS"][0]) & (channels <= (row["CHANS"][1] or np.inf))
            weights[np.ix_(row["PFLAGS"][: len(weights)].astype(bool), hit, within)] = 0
