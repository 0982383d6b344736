"""The selected data of one or more files, as one observation."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import EQUATORIAL_FRAMES, Direction
from casapurify.core.grid import LIGHT_SPEED
from casapurify.data.placement import Placement
from casapurify.data.views import Views, are_linked, distinct, middle_of
from casapurify.data.visibilities import Observation, Station, Visibilities, are_far_apart
from casapurify.errors import DataError, ParameterError
from casapurify.io.file_kind import is_fits
from casapurify.io.observations.measurement_set import MeasurementSet
from casapurify.io.observations.piece import Piece
from casapurify.io.observations.selection import Selection
from casapurify.io.observations.source import SpectralWindow, VisibilityFile
from casapurify.io.observations.syntax import describe_names
from casapurify.io.observations.uvfits import Uvfits

log = logging.getLogger(__name__)

# In widths of the primary beam: pointings this close overlap, and so are taken for a mosaic.
_OVERLAPPING_STEP = 1.5
# In the same unit: the pointings of a mosaic that the user asked for may lie further apart.
_ASKED_STEP = 4.0
# In metres: stations of one name whose diameters differ by more than this are different dishes.
_SAME_DIAMETER = 1.0

Correction = Callable[[Visibilities, SpectralWindow], Visibilities]
_Target = tuple[VisibilityFile, int]  # a file and the number of one of its fields


@dataclass(frozen=True, eq=False)
class Dataset:
    """A description of the selected data, which reads them a chunk at a time.

    It holds row numbers but no visibilities and no open file, so it can be pickled and read in another process.
    """

    observation: Observation
    pieces: tuple[Piece, ...]
    views: Views
    corrections: tuple[Correction, ...] = ()
    """Known calibration, which is applied in turn to all that is read."""

    @property
    def samples(self) -> int:
        """The number of rows × channels."""
        return sum(len(piece.rows) * len(piece.channels) for piece in self.pieces)

    @property
    def correlations(self) -> set[str]:
        return {name for piece in self.pieces for name in piece.window.correlations}

    @property
    def has_mixed_feeds(self) -> bool:
        return any(piece.window.mixing is not None for piece in self.pieces)

    def share(self, index: int, count: int) -> "Dataset":
        """Return one of `count` even parts of the rows."""
        pieces = []
        for position, piece in enumerate(self.pieces):
            # The first parts of a split are the longer ones, so the shares take turns at them.
            rows = np.array_split(piece.rows, count)[(index + position) % count]
            if len(rows):
                pieces.append(replace(piece, rows=rows))
        return replace(self, pieces=tuple(pieces))

    def read(self, samples: int) -> Iterator[Visibilities]:
        """Yield the sound cross-correlations, in chunks of about `samples` rows × channels and of one view each."""
        for piece in self.pieces:
            for part in piece.split(samples):
                yield from self._read_by_view(part)

    def with_correction(self, correction: Correction) -> "Dataset":
        return replace(self, corrections=(*self.corrections, correction))

    def with_placements(self, placements: Sequence[Placement]) -> "Dataset":
        """One for each file, in their order."""
        of_file = dict(zip(dict.fromkeys(piece.source for piece in self.pieces), placements, strict=True))
        of_piece = {piece.number: of_file[piece.source] for piece in self.pieces}
        pieces = tuple(replace(piece, origin=of_piece[piece.number].origin) for piece in self.pieces)
        return replace(self, pieces=pieces).with_correction(
            lambda chunk, _: of_piece[chunk.piece].scaled_and_turned(chunk)
        )

    def corrected(self, chunk: Visibilities, window: SpectralWindow) -> Visibilities:
        for correction in self.corrections:
            chunk = correction(chunk, window)
        return chunk

    def _read_by_view(self, piece: Piece) -> Iterator[Visibilities]:
        chunk = piece.read(self.observation.centre)
        if len(chunk.uvw) and self.corrections:
            chunk = self.corrected(chunk, piece.window)
            chunk = chunk.rows(chunk.weights.max(axis=(0, 2)) > 0)
        if not len(chunk.uvw):
            return
        for view, rows in self.views.split(piece.pointing, chunk.antenna1, chunk.antenna2):
            yield replace(chunk if rows is None else chunk.rows(rows), view=view)


def open_dataset(
    inputs: Sequence[tuple[Path, Selection]],
    datacolumn: str = "corrected",
    phasecenter: Direction | int | None = None,
    mosaic: bool | None = False,
) -> Dataset:
    """Open the files and apply their selections.

    `phasecenter` is a direction, or the number of a field of the first file. Several pointings are asked for if
    `mosaic` is True, refused if it is False, and taken if it is None and they overlap.
    """
    pieces: list[Piece] = []
    stations: dict[str, Station] = {}
    spans: dict[VisibilityFile, tuple[float, float]] = {}
    for path, selection in inputs:
        file = _open_file(path)
        with file.opened():
            selected_rows = selection.rows(file)
            rows_by_window = _by_window(selected_rows)
            log.info("Reading %s: %s", path, file.choose_columns(datacolumn, rows_by_window))
            ends = [file.column("time", np.unique(rows[[0, -1]])) for rows in rows_by_window.values()]
            spans[file] = float(min(map(np.min, ends))), float(max(map(np.max, ends)))
        station_indices = _merge_stations(stations, file)
        channels = selection.channels(file)
        for (window_key, field_key), rows in selected_rows.items():
            piece = Piece(
                source=file,
                selection=selection,
                window_key=window_key,
                field_key=field_key,
                number=len(pieces),
                rows=rows,
                channels=channels[window_key],
                station_indices=station_indices,
            )
            pieces.append(piece)

    targets = list(dict.fromkeys((piece.source, piece.field_key) for piece in pieces))
    _refuse_faulty_fields(targets)
    first = pieces[0]
    centre = first.field.centre
    if centre.frame not in EQUATORIAL_FRAMES:
        centre = centre.to("J2000")
    beam_width = _beam_width(first, list(stations.values()))
    directions = [file.fields[key].pointing.to(centre.frame) for file, key in targets]
    pointings, pointing_numbers = distinct(directions, beam_width)
    pointing = pointings[0]
    if len(pointings) > 1:
        step = beam_width * (_ASKED_STEP if mosaic else _OVERLAPPING_STEP)
        if mosaic is False or not are_linked(pointings, step):
            raise DataError(
                f"The data hold several fields that are too far apart for one image ({_describe_targets(targets)}). "
                "Choose with field=."
            )
        pointing = middle_of(pointings)
        centre = pointing

    observation = Observation(
        centre=_phase_centre(phasecenter, first.source, default=centre),
        pointing=pointing,
        target=first.field.name,
        telescope=first.source.telescope,
        start=min(start for start, _ in spans.values()),
        frequency_frame=first.window.frame,
        stations=tuple(stations.values()),
        rest_frequency=first.source.rest_frequency(first.field_key, first.window_key),
    )
    pointing_of = dict(zip(targets, pointing_numbers, strict=True))
    epochs = _epochs(spans)
    pieces = [
        replace(piece, pointing=pointing_of[piece.source, piece.field_key], epoch=epochs[piece.source])
        for piece in pieces
    ]
    return Dataset(observation, tuple(pieces), Views(pointings))


def _epochs(spans: dict[VisibilityFile, tuple[float, float]]) -> dict[VisibilityFile, int]:
    """Number the files in order of time. Those that overlap get the same number."""
    epochs = {}
    epoch, latest = -1, -np.inf
    for file, (start, end) in sorted(spans.items(), key=lambda item: item[1]):
        epoch += start > latest
        latest = max(latest, end)
        epochs[file] = epoch
    return epochs


def _open_file(path: Path) -> VisibilityFile:
    if not path.exists():
        raise DataError(f"{path} does not exist. Give the path of a Measurement Set or a UVFITS file.")
    try:
        if (path / "table.dat").is_file():
            return MeasurementSet(path.absolute())
        if is_fits(path):
            return Uvfits(path.absolute())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    raise DataError(f"{path} is neither a Measurement Set nor a UVFITS file. Unpack or convert it first.")


def _by_window(selected_rows: dict[tuple[int, int], Array]) -> dict[int, Array]:
    """Join the row numbers of all the fields in each window."""
    parts = defaultdict(list)
    for (window_key, _), rows in selected_rows.items():
        parts[window_key].append(rows)
    return {window_key: np.sort(np.concatenate(rows)) for window_key, rows in parts.items()}


def _merge_stations(known: dict[str, Station], file: VisibilityFile) -> Array:
    """Add a file's stations by name to the `known` ones of earlier files, and return their indices among those."""
    names: list[str] = []
    # VLBI's stations keep their names from one array to the next.
    telescope = "" if are_far_apart(file.stations) else file.telescope.strip().upper()
    for index, station in enumerate(file.stations):
        name = station.name
        if name in names:
            name = f"{name}.{index}"
        elif name in known and _are_different_dishes(known[name], station):
            # Simulators give the dishes of different arrays the same names.
            name = f"{name}.{station.diameter:g}m"
        elif name in known and telescope and known[name].telescope not in ("", telescope):
            name = f"{name}.{telescope}"
        names.append(name)
        known.setdefault(name, replace(station, name=name, telescope=telescope))
    index_of = {name: index for index, name in enumerate(known)}
    return np.array([index_of[name] for name in names], np.int32)


def _are_different_dishes(first: Station, second: Station) -> bool:
    return first.diameter > 0 and second.diameter > 0 and abs(first.diameter - second.diameter) > _SAME_DIAMETER


def _refuse_faulty_fields(targets: list[_Target]) -> None:
    for file, key in targets:
        fault = file.fields[key].fault
        if fault:
            raise DataError(
                f"Field {key} of {file.path} {fault}. Give it a fixed centre with CASA's phaseshift or fixplanets."
            )


def _beam_width(piece: Piece, stations: list[Station]) -> float:
    """Return λ/D in radians for the smallest dish, or zero if no station gives a diameter."""
    diameter = min((station.diameter for station in stations if station.diameter > 0), default=np.inf)
    frequency = max(float(np.median(piece.frequencies)), 1)
    return LIGHT_SPEED / frequency / diameter


def _describe_targets(targets: list[_Target]) -> str:
    keys_by_file = defaultdict(list)
    for file, key in targets:
        keys_by_file[file].append(key)
    descriptions = []
    for file, keys in keys_by_file.items():
        names = [field.name for field in file.fields]
        descriptions.append(f"{file.path.name}: {describe_names(names, sorted(keys))}")
    return "; ".join(descriptions)


def _phase_centre(asked: Direction | int | None, file: VisibilityFile, default: Direction) -> Direction:
    """Return the centre that the user asked for, in the frame of the `default` one."""
    if asked is None:
        return default
    if isinstance(asked, int):
        if not 0 <= asked < len(file.fields) or file.fields[asked].fault:
            names = describe_names([field.name for field in file.fields])
            raise ParameterError(f"phasecenter={asked} is not a field with a fixed centre; the fields are {names}.")
        asked = file.fields[asked].centre
    if default.separation(asked) > np.pi / 2:
        raise ParameterError(f"phasecenter is over 90° from the field at {default}. Check its coordinates.")
    return asked.to(default.frame)
