"""A calibrated copy of a Measurement Set, with its rows and subtables as they are."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from casapurify.core.arrays import Array
from casapurify.data.visibilities import Visibilities
from casapurify.io.observations.dataset import Dataset
from casapurify.io.observations.piece import Piece
from casapurify.io.tables import Table, read_table

# The rows × channels that are written at once, which bounds the memory.
_CHUNK_SAMPLES = 1 << 20


def write_calibrated_copy(path: Path, dataset: Dataset) -> None:
    """The selected rows of a dataset of one file, in all their channels, with its corrections applied to DATA."""
    rows = np.unique(np.concatenate([piece.rows for piece in dataset.pieces]))
    with read_table(dataset.pieces[0].source.path) as source, source.selectrows(rows) as selected:
        selected.copy(str(path), deep=True).close()
    with tables.table(str(path), readonly=False, ack=False) as table:
        stale = {"CORRECTED_DATA", "MODEL_DATA", "SIGMA_SPECTRUM", "WEIGHT_SPECTRUM"} & set(table.colnames())
        if stale:
            table.removecols(sorted(stale))
        column = tables.makearrcoldesc("WEIGHT_SPECTRUM", 0.0, ndim=2, valuetype="float")
        storage = {"TYPE": "TiledShapeStMan", "NAME": "CalibratedWeights", "SPEC": {"DEFAULTTILESHAPE": [4, 32, 256]}}
        table.addcols(tables.maketabdesc(column), storage)
        for piece in dataset.pieces:
            whole = replace(piece, channels=np.arange(len(piece.window.frequencies)))
            for part in whole.split(_CHUNK_SAMPLES):
                with table.selectrows(np.searchsorted(rows, part.rows)) as copied:
                    _write(copied, *_calibrated(part, dataset))


def _calibrated(piece: Piece, dataset: Dataset) -> tuple[Array, Array]:
    """The data and the weights, (correlation, row, channel), of the correlations as they are stored."""
    with piece.source.opened():
        data, weights = piece.source.samples(piece.window_key, piece.rows, slice(0, len(piece.channels)))
        columns: dict[str, Any] = {name: piece.source.column(name, piece.rows) for name in ("uvw", "time", "scan")}
        columns |= {
            name: piece.station_indices[piece.source.column(name, piece.rows)] for name in ("antenna1", "antenna2")
        }
    sound = (weights > 0) & (weights < np.inf) & np.isfinite(data)
    data, weights = np.where(sound, data, 0), np.where(sound, weights, 0)
    mixing = piece.window.mixing
    if mixing is not None:
        data, weights = np.tensordot(mixing, data, 1), np.broadcast_to(weights.min(axis=0), weights.shape)
    chunk = Visibilities(
        frequencies=piece.frequencies,
        correlations=piece.window.correlations,
        data=data,
        weights=weights,
        **columns,
    )
    chunk = dataset.corrected(chunk, piece.window)
    return chunk.data if mixing is None else np.tensordot(mixing.conj().T, chunk.data, 1), chunk.weights


def _write(table: Table, data: Array, weights: Array) -> None:
    data, weights = (np.ascontiguousarray(each.transpose(1, 2, 0)) for each in (data, weights))
    by_row = weights.sum(axis=1) / np.maximum(np.count_nonzero(weights, axis=1), 1)
    table.putcol("DATA", data)
    table.putcol("FLAG", weights == 0)
    table.putcol("WEIGHT_SPECTRUM", weights)
    table.putcol("WEIGHT", by_row)
    table.putcol("SIGMA", np.where(by_row > 0, by_row, 1) ** -0.5)
