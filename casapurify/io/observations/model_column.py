"""Writing predicted visibilities to MODEL_DATA."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from casacore import tables

from casapurify.core.arrays import Array
from casapurify.core.units import LENGTH
from casapurify.data.stokes import response
from casapurify.errors import OutputError
from casapurify.io.observations.dataset import Dataset, Piece
from casapurify.io.observations.measurement_set import MeasurementSet, read_cells
from casapurify.io.observations.source import Source, Window
from casapurify.io.observations.subtables import VIRTUAL_MODEL, unit_of
from casapurify.io.tables import Table

Predict = Callable[[Array, Array, Array, int], Array]
"""(uvw, frequencies, `Visibilities.origins`, view) → Stokes visibilities (Stokes, row, channel)."""

log = logging.getLogger(__name__)

_COLUMN = "MODEL_DATA"
_SAMPLES = 1 << 20


def check_writable(dataset: Dataset) -> None:
    for source in {piece.source for piece in dataset.pieces}:
        if not isinstance(source, MeasurementSet):
            raise OutputError(f"savemodel needs a Measurement Set, and {source.path} is UVFITS. Import it first.")
        if not (os.access(source.path, os.W_OK) and os.access(source.path / "table.dat", os.W_OK)):
            raise OutputError(f"savemodel cannot write to {source.path}, which is read-only. Use savemodel='none'.")
        with _write_table(source.path):
            pass


def add_model_columns(dataset: Dataset) -> None:
    """Where MODEL_DATA is absent or undefined, fill it with CASA's default: an unpolarized 1 Jy."""
    for source in dict.fromkeys(piece.source for piece in dataset.pieces):
        with _write_table(source.path) as table:
            _fill_undefined(table, source)


def write_model(dataset: Dataset, stokes: str, predict: Predict) -> None:
    """Replace MODEL_DATA in the selected rows and channels."""
    for piece in dataset.pieces:
        with _write_table(piece.source.path) as table:
            for part in piece.split(_SAMPLES):
                _write_piece(table, part, dataset, stokes, predict)


def remove_virtual_models(dataset: Dataset) -> None:
    """CASA would go on using those of the selected fields in place of MODEL_DATA."""
    for source, field in dict.fromkeys((piece.source, piece.field_key) for piece in dataset.pieces):
        if isinstance(source, MeasurementSet) and field in source.virtual_models:
            with _write_table(Path(source.virtual_models[field])) as table:
                table.removekeyword(f"{VIRTUAL_MODEL}{field}")
            log.warning(
                "Removed the virtual model of field %d of %s, so that CASA uses MODEL_DATA.", field, source.path
            )


def _write_piece(table: Table, piece: Piece, dataset: Dataset, stokes: str, predict: Predict) -> None:
    with table.selectrows(piece.rows) as chosen:
        stored = np.nan_to_num(chosen.getcol("UVW"), posinf=0, neginf=0) * unit_of(table, "UVW", LENGTH)
        uvw, phasor = piece.rephased(stored, dataset.observation.centre)
        first, second = (piece.station_indices[chosen.getcol(name)] for name in ("ANTENNA1", "ANTENNA2"))
        origins = np.column_stack([chosen.getcol("TIME"), first, second])
        predicted = np.zeros((len(stokes), len(uvw), len(piece.channels)), np.complex64)
        for view, rows in dataset.views.split(piece.pointing, first, second):
            own = slice(None) if rows is None else rows
            predicted[:, own] = predict(uvw[own], piece.frequencies, origins[own], view)
        model = np.einsum("ps,src->rcp", _stored_response(piece.window, stokes), predicted) / piece.source.jansky
        if phasor is not None:
            model *= phasor.conj()[..., None]
        cells = chosen.getcol(_COLUMN)
        selected = np.ones(len(uvw), bool)
        if piece.selection.uvrange:
            selected = piece.selection.within_uvrange(stored, piece.frequencies).max(axis=1)
        cells[np.ix_(selected, piece.channels)] = model[selected]
        chosen.putcol(_COLUMN, cells)


def _stored_response(window: Window, stokes: str) -> Array:
    own = response(window.correlations, stokes)
    return own if window.mixing is None else window.mixing.conj().T @ own


def _fill_undefined(table: Table, source: Source) -> None:
    if _COLUMN not in table.colnames():
        column = tables.makearrcoldesc(_COLUMN, 0j, ndim=2, valuetype="complex")
        storage = {"TYPE": "TiledShapeStMan", "NAME": "ModelTiled", "SPEC": {"DEFAULTTILESHAPE": [4, 32, 256]}}
        table.addcols(tables.maketabdesc(column), storage)
    keys = read_cells(table, "DATA_DESC_ID", range(table.nrows()))
    for key, window in source.windows.items():
        rows = np.array([row for row in np.flatnonzero(keys == key).tolist() if not table.iscelldefined(_COLUMN, row)])
        cell = np.tile(_stored_response(window, "I").T, (len(window.frequencies), 1)).astype(np.complex64)
        step = max(1, _SAMPLES // len(cell))
        for start in range(0, len(rows), step):
            with table.selectrows(rows[start : start + step]) as chosen:
                chosen.putcol(_COLUMN, np.tile(cell, (chosen.nrows(), 1, 1)))


@contextmanager
def _write_table(path: Path) -> Iterator[Table]:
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
