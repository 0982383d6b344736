"""The selected data of one or more files, read a chunk at a time."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from pathlib import Path
from typing import cast

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import EQUATORIAL_FRAMES, Direction
from casapurify.core.grid import LIGHT_SPEED
from casapurify.core.ranks import ALONE, Ranks
from casapurify.data.stokes import response
from casapurify.data.views import Views, are_linked, distinct, middle_of
from casapurify.data.visibilities import Observation, Station, Visibilities, in_wavelengths
from casapurify.errors import DataError, ParameterError
from casapurify.io.file_kind import is_fits
from casapurify.io.observations import syntax
from casapurify.io.observations.measurement_set import MeasurementSet
from casapurify.io.observations.selection import Selection
from casapurify.io.observations.source import SLAB_ROWS, Field, Source, Window

log = logging.getLogger(__name__)

# In beam widths: pointings of a mosaic overlap, and those of one that was asked for by name may lie further apart.
_OVERLAPPING, _ASKED = 1.5, 4.0
# Centres closer than this differ only in how their files rounded them.
_SAME_CENTRE = 1e-10
_COLUMNS = ("uvw", "time", "antenna1", "antenna2", "scan")
_Selected = tuple[Source, dict[tuple[int, int], Array]]


_turn = lru_cache(4096)(Direction.turn_to)


@dataclass(frozen=True, eq=False)
class Piece:
    """The selected rows and channels of one window and one field of one file."""

    source: Source
    selection: Selection
    window_key: int
    field_key: int
    number: int
    rows: Array
    channels: Array
    station_indices: Array
    pointing: int = 0

    @property
    def window(self) -> Window:
        return self.source.windows[self.window_key]

    @property
    def field(self) -> Field:
        return self.source.fields[self.field_key]

    @property
    def frequencies(self) -> Array:
        return self.window.frequencies[self.channels]

    def split(self, samples: int) -> Iterator["Piece"]:
        """Pieces of equal length with at most about `samples` rows × channels."""
        span = self.channels[-1] - self.channels[0] + 1
        parts = min(-(-len(self.rows) * int(span) // samples), len(self.rows))
        return (replace(self, rows=rows) for rows in np.array_split(self.rows, parts))

    def rephased(self, uvw: Array, centre: Direction) -> tuple[Array, Array | None]:
        """The baselines about `centre`, and the factor (row, channel) that moves the data there."""
        turn = _turn(self.field.centre, centre)
        if np.abs(turn - np.eye(3)).max() < _SAME_CENTRE:
            return uvw, None
        turned = uvw @ turn.T
        if np.abs(turn[2, :2]).max() < _SAME_CENTRE:
            return turned, None
        phase = 2 * np.pi * in_wavelengths(uvw[:, 2] - turned[:, 2], self.frequencies)
        return turned, np.exp(1j * phase).astype(np.complex64)


@dataclass(frozen=True, eq=False)
class Dataset:
    observation: Observation
    pieces: tuple[Piece, ...]
    views: Views

    @property
    def samples(self) -> int:
        """Rows × channels."""
        return sum(len(piece.rows) * len(piece.channels) for piece in self.pieces)

    @property
    def correlations(self) -> set[str]:
        return {name for piece in self.pieces for name in piece.window.correlations}

    def share(self, rank: int, size: int) -> "Dataset":
        """One rank's part of the rows."""
        shares = (np.array_split(piece.rows, size)[(rank + turn) % size] for turn, piece in enumerate(self.pieces))
        pieces = (replace(piece, rows=rows) for piece, rows in zip(self.pieces, shares, strict=True) if len(rows))
        return replace(self, pieces=tuple(pieces))

    def read(self, samples: int) -> Iterator[Visibilities]:
        """The sound cross-correlations, in chunks of about `samples` rows × channels."""
        for piece in self.pieces:
            for part in piece.split(samples):
                chunk = self._read(part)
                for view, rows in (
                    self.views.split(part.pointing, chunk.antenna1, chunk.antenna2) if len(chunk.uvw) else ()
                ):
                    yield replace(chunk if rows is None else chunk.rows(rows), view=view)
                del chunk

    def _read(self, piece: Piece) -> Visibilities:
        source, first = piece.source, piece.channels[0]
        data, weights, uvw, time, one, two, scan = _cells(piece)
        if min(one.min(), two.min()) < 0 or max(one.max(), two.max()) >= len(piece.station_indices):
            raise DataError(f"{source.path} is inconsistent: rows name an antenna that it does not list.")
        if data.shape[2] != len(piece.channels):
            data, weights = data[:, :, piece.channels - first], weights[:, :, piece.channels - first]
        located = reduce(np.logical_and, np.isfinite(uvw).T)
        uvw[~located] = 0
        sound = (weights > 0) & (weights < np.inf) & np.isfinite(data)
        sound[:, np.flatnonzero(~located | (one == two))] = False
        sound[..., np.flatnonzero(~(piece.frequencies > 0))] = False
        if piece.selection.uvrange:
            sound &= piece.selection.within_uvrange(uvw, piece.frequencies)
        if (mixing := piece.window.mixing) is not None:
            sound[:] = sound.all(axis=0)
            data = np.tensordot(mixing, np.where(sound, data, 0), 1).astype(np.complex64)
            weights = 1 / np.tensordot(np.abs(mixing) ** 2, 1 / np.where(sound, weights, 1), 1).astype(np.float32)
        _leave_out_zeros(piece, data, sound)
        if (jansky := source.jansky) != 1:
            data, weights = data * np.float32(jansky), weights / np.float32(jansky**2)
        if not (intact := sound.all()):
            data[~sound], weights[~sound] = 0, 0
        uvw, phasor = piece.rephased(uvw, self.observation.centre)
        if phasor is not None:
            data *= phasor
        one, two = piece.station_indices[one], piece.station_indices[two]
        chunk = Visibilities(
            uvw, piece.frequencies, piece.window.correlations, data, weights, time, one, two, scan, piece.number
        )
        return chunk if intact or (used := sound.max(axis=0).max(axis=1)).all() else chunk.rows(used)


def _cells(piece: Piece) -> list[Array]:
    """Data, weights and the `_COLUMNS`. A file that stores whole rows together is then read once, and not for each."""
    source, channels = piece.source, slice(int(piece.channels[0]), int(piece.channels[-1]) + 1)
    count, samples, columns = len(piece.rows), list[Array](), list[Array]()
    with source.opened():
        for start in range(0, count, SLAB_ROWS):
            rows = piece.rows[slab := slice(start, start + SLAB_ROWS)]
            read, others = source.samples(piece.window_key, rows, channels), [source.column(n, rows) for n in _COLUMNS]
            if len(rows) == count:
                return [*read, *others]
            samples = samples or [np.empty((len(own), count, own.shape[2]), own.dtype) for own in read]
            columns = columns or [np.empty((count, *own.shape[1:]), own.dtype) for own in others]
            for whole, own in zip(samples, read, strict=True):
                whole[:, slab] = own
            for whole, own in zip(columns, others, strict=True):
                whole[slab] = own
    return [*samples, *columns]


def _leave_out_zeros(piece: Piece, data: Array, sound: Array) -> None:
    """A calibration that skips rows can leave exact zeros with no flag. A cross-hand may be zero by itself."""
    parallel = response(piece.window.correlations, "I")[:, 0] != 0
    zero = (data == 0) & sound
    if not zero[parallel].any():
        return
    zero[~parallel] &= zero[parallel].any(axis=0)
    sound &= ~zero
    if not piece.source.has_zeros:
        log.warning(
            "%s has unflagged samples that are exactly zero, as a calibration that skipped them leaves. They are left "
            "out.",
            piece.source.path,
        )
    piece.source.has_zeros = True


def open_source(path: Path) -> Source:
    if not path.exists():
        raise DataError(f"{path} does not exist. Give the path of a Measurement Set or a UVFITS file.")
    try:
        if (path / "table.dat").is_file():
            return MeasurementSet(path.absolute())
        if is_fits(path):
            from casapurify.io.observations.uvfits import Uvfits

            return Uvfits(path.absolute())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    raise DataError(f"{path} is neither a Measurement Set nor a UVFITS file. Unpack or convert it first.")


def open_dataset(
    inputs: Sequence[tuple[Path, Selection]],
    datacolumn: str = "corrected",
    phasecenter: Direction | int | None = None,
    mosaic: bool | None = False,
    ranks: Ranks = ALONE,
) -> Dataset:
    """Open the files and apply their selections. `phasecenter` is a direction or a field of the first file.

    `mosaic` says whether several pointings are asked for or refused; None takes them if they overlap. All the `ranks`
    call it.
    """
    pieces: list[Piece] = []
    stations: dict[str, Station] = {}
    targets: dict[tuple[Source, int], None] = {}
    starts = []
    for path, selection in inputs:
        source, groups = cast(_Selected, ranks.agree(_selected(path, selection) if ranks.is_root else None))
        with source.opened():
            by_window = {
                key: np.sort(np.concatenate([rows for (own, _), rows in groups.items() if own == key]))
                for key, _ in groups
            }
            log.info("Reading %s: %s", path, source.choose_columns(datacolumn, by_window, ranks))
            starts += [float(source.column("time", rows[:1])[0]) for rows in by_window.values()]
        indices, channels = _merge_stations(stations, source.stations), selection.channels(source)
        for (key, field), rows in groups.items():
            pieces.append(Piece(source, selection, key, field, len(pieces), rows, channels[key], indices))
            targets[source, field] = None
    for source, field in targets:
        if fault := source.fields[field].fault:
            raise DataError(
                f"Field {field} of {source.path} {fault}. Give it a fixed centre with CASA's phaseshift or fixplanets."
            )
    source, first = pieces[0].source, pieces[0].field
    centre = first.centre if first.centre.frame in EQUATORIAL_FRAMES else first.centre.to("J2000")
    pointings, numbers = distinct([own.fields[field].pointing.to(centre.frame) for own, field in targets])
    number_of, pointing = dict(zip(targets, numbers, strict=True)), pointings[0]
    if len(pointings) > 1:
        dish = min((own.diameter for own in stations.values() if own.diameter > 0), default=np.inf)
        width = LIGHT_SPEED / max(float(np.median(pieces[0].frequencies)), 1) / dish
        if mosaic is False or not are_linked(pointings, width * (_ASKED if mosaic else _OVERLAPPING)):
            raise DataError(
                f"The data hold several fields that are too far apart for one image ({_listing(list(targets))}). "
                "Choose with field=."
            )
        centre = pointing = middle_of(pointings)
    observation = Observation(
        _phase_centre(phasecenter, source, centre), pointing, first.name, source.telescope, min(starts),
        pieces[0].window.frame, tuple(stations.values()), source.rest_frequency(pieces[0].field_key,
        pieces[0].window_key),
    )  # fmt: skip
    aimed = (replace(piece, pointing=number_of[piece.source, piece.field_key]) for piece in pieces)
    return Dataset(observation, tuple(aimed), Views(pointings))


def _selected(path: Path, selection: Selection) -> _Selected:
    source = open_source(path)
    with source.opened():
        return source, selection.rows(source)


def _merge_stations(known: dict[str, Station], stations: list[Station]) -> Array:
    """Add a file's stations to those of earlier files, by name, and return their indices."""
    names: list[str] = []
    for index, station in enumerate(stations):
        # Simulators give the dishes of different arrays the same names.
        other = (
            station.name in known
            and abs(known[station.name].diameter - station.diameter) > 1
            and min(known[station.name].diameter, station.diameter) > 0
        )
        names.append(
            f"{station.name}.{index}"
            if station.name in names
            else f"{station.name}.{station.diameter:g}m"
            if other
            else station.name
        )
        known.setdefault(names[-1], replace(station, name=names[-1]))
    order = {name: index for index, name in enumerate(known)}
    return np.array([order[name] for name in names], np.int32)


def _listing(targets: list[tuple[Source, int]]) -> str:
    return "; ".join(
        f"{source.path.name}: "
        + syntax.describe_names([f.name for f in source.fields], sorted(f for own, f in targets if own is source))
        for source in dict.fromkeys(source for source, _ in targets)
    )


def _phase_centre(asked: Direction | int | None, source: Source, pointing: Direction) -> Direction:
    if isinstance(asked, int):
        if not 0 <= asked < len(source.fields) or source.fields[asked].fault:
            names = syntax.describe_names([field.name for field in source.fields])
            raise ParameterError(f"phasecenter={asked} is not a field with a fixed centre; the fields are {names}.")
        asked = source.fields[asked].centre
    if asked is not None and pointing.separation(asked) > np.pi / 2:
        raise ParameterError(f"phasecenter is over 90° from the field at {pointing}. Check its coordinates.")
    return pointing if asked is None else asked.to(pointing.frame)
