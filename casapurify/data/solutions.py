"""Calibration solutions as tables hold them, and their values at any time and frequency."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class WindowSolutions:
    """One spectral window, with a row for each station at each of its times."""

    spw: int
    frequencies: Array  # (channel,), Hz. For a delay, the one at which its phase is zero
    widths: Array  # (channel,), Hz
    time: Array  # (row,), UTC as MJD in seconds
    station: Array  # (row,), an index of the table's `stations`
    values: Array  # (row, channel, 2); NaN where flagged


@dataclass(frozen=True, eq=False, kw_only=True)
class SolutionTable:
    """G, B and X hold the diagonal of J. D holds its other two entries, and K each hand's delay in seconds."""

    letter: str
    stations: Sequence[str]
    windows: Sequence[WindowSolutions]
    in_feed_frame: bool = False
    """Whether it must be turned by the field angle for data in the sky's frame. Only our own tables say so."""
    is_first_order: bool = False
    """Whether leakage is only taken off the cross-hands, as CASA does with the D-terms that it has solved."""
    is_stepped: bool = False
    """Whether the nearest solution holds, as in an h5parm. Otherwise amplitude and phase are interpolated."""

    def at(self, window: WindowSolutions, time: Array, stations: Array, frequencies: Array) -> Array:
        """(2, row, channel), where the channel axis has one entry if the table's does. NaN is flagged or missing."""
        channels = len(frequencies) if len(window.frequencies) > 1 else 1
        found = np.full((len(time), channels, 2), np.nan, window.values.dtype)
        for station in np.intersect1d(stations, window.station):
            known, wanted = window.station == station, stations == station
            stamps, stamp = np.unique(time[wanted], return_inverse=True)
            values = _interpolated(window.time[known], window.values[known], stamps, self.is_stepped)
            if len(window.frequencies) > 1:
                by_channel = _interpolated(window.frequencies, values.swapaxes(0, 1), frequencies, self.is_stepped)
                values = by_channel.swapaxes(0, 1)
            found[wanted] = values[stamp]
        return np.moveaxis(found, -1, 0)


def _interpolated(known: Array, values: Array, wanted: Array, is_stepped: bool) -> Array:
    """Along the first axis. Beside a flagged solution the nearest one holds, whether it is flagged or not."""
    order = np.argsort(known, kind="stable")
    place = np.interp(wanted, known[order], np.arange(len(known)))
    nearest = values[order[np.rint(place).astype(int)]]
    if is_stepped:
        return nearest
    before, after = values[order[np.floor(place).astype(int)]], values[order[np.ceil(place).astype(int)]]
    share = (place % 1)[:, None, None]
    if np.iscomplexobj(values):
        phase = np.angle(before) + share * np.angle(after * before.conj())
        between = (np.abs(before) + share * (np.abs(after) - np.abs(before))) * np.exp(1j * phase)
    else:
        between = before + share * (after - before)
    return np.where(np.isnan(between), nearest, between)
