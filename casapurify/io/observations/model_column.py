"""Writing predicted visibilities to MODEL_DATA."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np
from casacore import tables

from casapurify.core.arrays import Array
from casapurify.core.units import LENGTH
from casapurify.data.stokes import response
from casapurify.data.visibilities import Rows
from casapurify.errors import OutputError
from casapurify.io.observations.dataset import Dataset
from casapurify.io.observations.measurement_set import MeasurementSet
from casapurify.io.observations.piece import Piece, durations_of
from casapurify.io.observations.source import SpectralWindow, VisibilityFile
from casapurify.io.observations.subtables import VIRTUAL_MODEL, unit_of
from casapurify.io.tables import Table, read_cells

Predict = Callable[[Rows], Array]
"""A function that gives the Stokes visibilities (Stokes, row, channel) of some rows, in Jy."""

log = logging.getLogger(__name__)

_COLUMN = "MODEL_DATA"
# The rows × channels that are written at once, which bounds the memory.
_CHUNK_SAMPLES = 1 << 20


def check_writable(dataset: Dataset) -> None:
    """Raise before the imaging starts if the model could not be saved after it."""
    for file in _files_of(dataset):
        if not isinstance(file, MeasurementSet):
            raise OutputError(f"savemodel needs a Measurement Set, and {file.path} is UVFITS. Import it first.")
        if not (os.access(file.path, os.W_OK) and os.access(file.path / "table.dat", os.W_OK)):
            raise OutputError(f"savemodel cannot write to {file.path}, which is read-only. Use savemodel='none'.")
        with _locked_table(file.path):
            pass  # Taking the lock is the test.


@contextmanager
def model_writer(dataset: Dataset, scratch: Path | None) -> Iterator[Callable[[Dataset, str, Predict], None]]:
    """Gives a function that replaces MODEL_DATA in the rows and channels of a part of the dataset.

    It takes that part, its Stokes parameters and a prediction. That is given the rows of one view at a time, with uvw
    about the dataset's phase centre; they include the flagged rows and the autocorrelations. Where MODEL_DATA is absent
    or undefined, it is first filled with CASA's default, an unpolarized 1 Jy. If anything fails, all is put back as it
    was, from copies that are kept in `scratch`.
    """
    with TemporaryFile(dir=scratch) as copies, ExitStack() as undo:
        has_new_column = set()
        for file in _files_of(dataset):
            with _locked_table(file.path) as table:
                if _COLUMN not in table.colnames():
                    _add_column(table)
                    undo.callback(_remove_column, file.path)
                    has_new_column.add(file)
                _fill_undefined(table, file)

        def keep(piece: Piece, cells: Array) -> None:
            if piece.source not in has_new_column:
                start = copies.seek(0, os.SEEK_END)
                np.save(copies, cells[:, piece.channels])
                copies.flush()
                undo.callback(_put_back, piece, copies, start)

        def write(selected: Dataset, stokes: str, predict: Predict) -> None:
            for piece in selected.pieces:
                with _locked_table(piece.source.path) as table:
                    for part in piece.split(_CHUNK_SAMPLES):
                        _write_piece(table, part, dataset=selected, stokes=stokes, predict=predict, keep=keep)

        yield write
        undo.pop_all()


def _remove_column(path: Path) -> None:
    with _locked_table(path) as table:
        table.removecols(_COLUMN)


def _put_back(piece: Piece, copies: IO[bytes], start: int) -> None:
    copies.seek(start)
    with _locked_table(piece.source.path) as table, table.selectrows(piece.rows) as selected:
        cells = selected.getcol(_COLUMN)
        cells[:, piece.channels] = np.load(copies)
        selected.putcol(_COLUMN, cells)


def remove_virtual_models(dataset: Dataset) -> None:
    """Remove the virtual models of the selected fields, which CASA would go on using in place of MODEL_DATA."""
    for file, field in dict.fromkeys((piece.source, piece.field_key) for piece in dataset.pieces):
        if isinstance(file, MeasurementSet) and field in file.virtual_models:
            with _locked_table(Path(file.virtual_models[field])) as table:
                table.removekeyword(f"{VIRTUAL_MODEL}{field}")
            log.warning("Removed the virtual model of field %d of %s, so that CASA uses MODEL_DATA.", field, file.path)


def _files_of(dataset: Dataset) -> list[VisibilityFile]:
    return list(dict.fromkeys(piece.source for piece in dataset.pieces))


def _write_piece(
    table: Table, piece: Piece, *, dataset: Dataset, stokes: str, predict: Predict, keep: Callable[[Piece, Array], None]
) -> None:
    with table.selectrows(piece.rows) as selected:
        stored_uvw = np.nan_to_num(selected.getcol("UVW"), posinf=0, neginf=0) * unit_of(table, "UVW", LENGTH)
        uvw, phasor = piece.rephased(stored_uvw, dataset.observation.centre)
        time = selected.getcol("TIME")
        durations = durations_of(selected.getcol("INTERVAL"))
        antenna1 = piece.station_indices[selected.getcol("ANTENNA1")]
        antenna2 = piece.station_indices[selected.getcol("ANTENNA2")]

        predicted = np.zeros((len(stokes), len(uvw), len(piece.channels)), np.complex64)
        for view, row_indices in dataset.views.split(piece.pointing, antenna1, antenna2):
            in_view = slice(None) if row_indices is None else row_indices
            rows = Rows(
                uvw=uvw[in_view],
                frequencies=piece.frequencies,
                time=time[in_view],
                antenna1=antenna1[in_view],
                antenna2=antenna2[in_view],
                view=view,
                durations=durations[in_view],
            )
            predicted[:, in_view] = predict(rows)

        # Undo what reading does: go back to the file's correlations, unit and phase centre.
        model = np.einsum("ps,src->rcp", _stored_response(piece.window, stokes), predicted) / piece.source.jansky
        if phasor is not None:
            model *= phasor.conj()[..., None]

        in_uvrange: Array = np.ones(len(uvw), bool)
        if piece.selection.uvrange:
            in_uvrange = piece.selection.within_uvrange(stored_uvw, piece.frequencies).max(axis=1)
        cells = selected.getcol(_COLUMN)
        keep(piece, cells)
        cells[np.ix_(in_uvrange, piece.channels)] = model[in_uvrange]
        selected.putcol(_COLUMN, cells)


def _stored_response(window: SpectralWindow, stokes: str) -> Array:
    """Return the matrix (correlation, Stokes) for the correlations as the file stores them."""
    matrix = response(window.correlations, stokes)
    return matrix if window.mixing is None else window.mixing.conj().T @ matrix


def _add_column(table: Table) -> None:
    column = tables.makearrcoldesc(_COLUMN, 0j, ndim=2, valuetype="complex")
    storage = {"TYPE": "TiledShapeStMan", "NAME": "ModelTiled", "SPEC": {"DEFAULTTILESHAPE": [4, 32, 256]}}
    table.addcols(tables.maketabdesc(column), storage)


def _fill_undefined(table: Table, file: VisibilityFile) -> None:
    window_of_row = read_cells(table, "DATA_DESC_ID", range(table.nrows()))
    for key, window in file.windows.items():
        rows = np.flatnonzero(window_of_row == key).tolist()
        undefined = np.array([row for row in rows if not table.iscelldefined(_COLUMN, row)])
        one_jansky = np.tile(_stored_response(window, "I").T, (len(window.frequencies), 1)).astype(np.complex64)
        step = max(1, _CHUNK_SAMPLES // len(window.frequencies))
        for start in range(0, len(undefined), step):
            with table.selectrows(undefined[start : start + step]) as selected:
                selected.putcol(_COLUMN, np.tile(one_jansky, (selected.nrows(), 1, 1)))


@contextmanager
def _locked_table(path: Path) -> Iterator[Table]:
    """Open a table for writing. A failure becomes an OutputError."""
    try:
        with tables.table(str(path), readonly=False, lockoptions="autonoread", ack=False) as table:
            # Left to itself, casacore would wait for the lock for ever.
            table.lock(write=True, nattempts=3)
            if not table.haslock(write=True):
                raise RuntimeError("another process holds its lock")
            yield table
    except RuntimeError as error:
        raise OutputError(
            f"savemodel cannot write to {path}: {error}. "
            "Close it elsewhere and check the disk, or use savemodel='none'."
        ) from error
