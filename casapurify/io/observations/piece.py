"""One window and one field of one file, and how its rows are read as sound visibilities."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.data.conditioning import SCANS_A_FILE
from casapurify.data.stokes import response
from casapurify.data.visibilities import Visibilities, in_wavelengths
from casapurify.errors import DataError
from casapurify.io.observations.selection import Selection
from casapurify.io.observations.source import SLAB_ROWS, Field, SpectralWindow, VisibilityFile

log = logging.getLogger(__name__)

# In radians: centres closer than this differ only in how their files rounded them.
_SAME_CENTRE = 1e-10
_DAY = 86400.0
_ROW_COLUMNS = ("uvw", "time", "antenna1", "antenna2", "scan", "interval")

# Every chunk asks for its rotation, and one between two frames is slow to find.
_rotation_between = lru_cache(maxsize=4096)(Direction.turn_to)


def durations_of(intervals: Array) -> Array:
    """`Rows.durations` for a file's integration times. One that is not a length of time counts as zero."""
    durations = np.zeros((len(intervals), 2), np.float32)
    np.copyto(durations[:, 0], intervals, "unsafe", where=(intervals > 0) & (intervals < _DAY))
    return durations


@dataclass(frozen=True, eq=False, kw_only=True)
class Piece:
    """The selected rows and channels of one spectral window and one field of one file."""

    source: VisibilityFile
    selection: Selection
    window_key: int
    field_key: int
    number: int  # among the pieces of its dataset
    rows: Array  # rising row numbers in the file
    channels: Array  # rising channel numbers in the window
    station_indices: Array  # for each antenna of the file, its index in `Observation.stations`
    epoch: int = 0  # files whose times do not overlap have different ones
    origin: tuple[float, float] | None = None  # where its phase centre lies in the image, if not where the file says
    pointing: int = 0  # its index in `Views.pointings`

    @property
    def window(self) -> SpectralWindow:
        return self.source.windows[self.window_key]

    @property
    def field(self) -> Field:
        return self.source.fields[self.field_key]

    @property
    def frequencies(self) -> Array:
        return self.window.frequencies[self.channels]

    @property
    def _channel_span(self) -> slice:
        """The channels that are fetched from the file: all from the first that is selected to the last."""
        return slice(int(self.channels[0]), int(self.channels[-1]) + 1)

    def times(self) -> Array:
        """Those of its rows."""
        with self.source.opened():
            return self.source.column("time", self.rows)

    def split(self, samples: int) -> Iterator["Piece"]:
        """Yield parts of equal length, each with at most about `samples` rows × channels."""
        span = self._channel_span
        count = math.ceil(len(self.rows) * (span.stop - span.start) / samples)
        for rows in np.array_split(self.rows, min(count, len(self.rows))):
            yield replace(self, rows=rows)

    def rephased(self, uvw: Array, centre: Direction) -> tuple[Array, Array | None]:
        """Return the baselines about another phase centre, and the factor (row, channel) that moves the data there.

        The factor is exp(2πi(w − w′)/λ), where w′ is the new w. It is None if the centre stays where it is.
        """
        rotation = _rotation_between(self.field.centre, centre)
        if self.origin:
            east, north = self.origin
            rotated, squared = uvw @ rotation.T, east**2 + north**2
            delays = rotated @ [east, north, -squared / (1 + math.sqrt(1 - squared))]
            return rotated, np.exp(2j * np.pi * in_wavelengths(delays, self.frequencies)).astype(np.complex64)
        if np.abs(rotation - np.eye(3)).max() < _SAME_CENTRE:
            return uvw, None
        rotated = uvw @ rotation.T
        if np.abs(rotation[2, :2]).max() < _SAME_CENTRE:  # Only north has moved.
            return rotated, None
        phase = 2 * np.pi * in_wavelengths(uvw[:, 2] - rotated[:, 2], self.frequencies)
        return rotated, np.exp(1j * phase).astype(np.complex64)

    def read(self, centre: Direction) -> Visibilities:
        """Read the cross-correlations in Jy, about a phase centre.

        An unsound sample gets zero for its value and its weight, and a row with no sound sample is dropped.
        """
        data, weights, columns = self._fetch()
        antenna1 = self._stations_of(columns["antenna1"])
        antenna2 = self._stations_of(columns["antenna2"])
        uvw = columns["uvw"]
        has_uvw = np.isfinite(uvw[:, 0]) & np.isfinite(uvw[:, 1]) & np.isfinite(uvw[:, 2])
        uvw[~has_uvw] = 0

        sound = (weights > 0) & (weights < np.inf) & np.isfinite(data)
        sound[:, np.flatnonzero(~has_uvw | (antenna1 == antenna2))] = False
        sound[..., np.flatnonzero(~(self.frequencies > 0))] = False
        if self.selection.uvrange:
            sound &= self.selection.within_uvrange(uvw, self.frequencies)
        mixing = self.window.mixing
        if mixing is not None:
            # Each new correlation is made of all four stored ones.
            sound[:] = sound.all(axis=0)
            data = np.tensordot(mixing, np.where(sound, data, 0), axes=1).astype(np.complex64)
            variances = np.tensordot(np.abs(mixing) ** 2, 1 / np.where(sound, weights, 1), axes=1)
            weights = 1 / variances.astype(np.float32)
        self._leave_out_zeros(data, sound)

        jansky = self.source.jansky
        if jansky != 1:
            data = data * np.float32(jansky)
            weights = weights / np.float32(jansky**2)
        all_sound = sound.all()
        if not all_sound:
            data[~sound] = 0
            weights[~sound] = 0
        uvw, phasor = self.rephased(uvw, centre)
        if phasor is not None:
            data *= phasor

        chunk = Visibilities(
            uvw=uvw,
            frequencies=self.frequencies,
            correlations=self.window.correlations,
            data=data,
            weights=weights,
            time=columns["time"],
            antenna1=antenna1,
            antenna2=antenna2,
            scan=columns["scan"] + SCANS_A_FILE * self.epoch,
            piece=self.number,
            durations=durations_of(columns["interval"]),
        )
        if all_sound:
            return chunk
        useful_rows = sound.max(axis=0).max(axis=1)
        return chunk if useful_rows.all() else chunk.rows(useful_rows)

    def _stations_of(self, antennas: Array) -> Array:
        if antennas.min() < 0 or antennas.max() >= len(self.station_indices):
            raise DataError(f"{self.source.path} is inconsistent: rows name an antenna that it does not list.")
        return self.station_indices[antennas]

    def _fetch(self) -> tuple[Array, Array, dict[str, Array]]:
        """Return the data and weights of the selected channels as they are stored, and the `_ROW_COLUMNS`."""
        with self.source.opened():
            if len(self.rows) <= SLAB_ROWS:
                data, weights, columns = self._fetch_slab(self.rows)
            else:
                data, weights, columns = self._fetch_in_slabs()
        if data.shape[2] != len(self.channels):
            selected = self.channels - self.channels[0]
            data = data[:, :, selected]
            weights = weights[:, :, selected]
        return data, weights, columns

    def _fetch_slab(self, rows: Array) -> tuple[Array, Array, dict[str, Array]]:
        data, weights = self.source.samples(self.window_key, rows, self._channel_span)
        return data, weights, {name: self.source.column(name, rows) for name in _ROW_COLUMNS}

    def _fetch_in_slabs(self) -> tuple[Array, Array, dict[str, Array]]:
        """A file that stores whole rows together is read once in this way, and not once for each column."""
        count = len(self.rows)
        span = self._channel_span
        shape = (len(self.window.correlations), count, span.stop - span.start)
        data = np.empty(shape, np.complex64)
        weights = np.empty(shape, np.float32)
        columns: dict[str, Array] = {}
        for start in range(0, count, SLAB_ROWS):
            slab = slice(start, start + SLAB_ROWS)
            data[:, slab], weights[:, slab], slab_columns = self._fetch_slab(self.rows[slab])
            for name, values in slab_columns.items():
                if name not in columns:
                    columns[name] = np.empty((count, *values.shape[1:]), values.dtype)
                columns[name][slab] = values
        return data, weights, columns

    def _leave_out_zeros(self, data: Array, sound: Array) -> None:
        """Take out of `sound` the exact zeros that a calibration leaves, unflagged, in the rows that it skips.

        A cross-hand may truly be zero, so it is only left out together with a parallel hand.
        """
        parallel = response(self.window.correlations, "I")[:, 0] != 0
        zero = (data == 0) & sound
        if not zero[parallel].any():
            return
        zero[~parallel] &= zero[parallel].any(axis=0)
        sound &= ~zero
        if not self.source.warned_of_zeros:
            log.warning(
                "%s has unflagged samples that are exactly zero, as a calibration that skipped them leaves. They are "
                "left out.",
                self.source.path,
            )
            self.source.warned_of_zeros = True
