"""The Measurement Set reader."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.units import LENGTH
from casapurify.errors import DataError
from casapurify.io.observations import subtables
from casapurify.io.observations.ms_columns import WeightColumn, choose_weights, count_undefined, holds_data
from casapurify.io.observations.source import RowNumbers, VisibilityFile, jansky_of
from casapurify.io.tables import Table, read_cells, read_table

_COLUMN_NAMES = {
    "uvw": "UVW",
    "time": "TIME",
    "interval": "INTERVAL",
    "antenna1": "ANTENNA1",
    "antenna2": "ANTENNA2",
    "field": "FIELD_ID",
    "window": "DATA_DESC_ID",
    "scan": "SCAN_NUMBER",
    "observation": "OBSERVATION_ID",
    "state": "STATE_ID",
}
_NEEDED_SUBTABLES = {"SPECTRAL_WINDOW", "POLARIZATION", "DATA_DESCRIPTION", "FIELD", "ANTENNA"}
# Enough for the small columns of one slab of rows.
_CACHE_BYTES = 1 << 22


class MeasurementSet(VisibilityFile):
    """A Measurement Set. The key of a window is its DATA_DESC_ID."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._table: Table = None
        self._data_column = "DATA"
        self._weight_columns: dict[int, WeightColumn] = {}
        with read_table(path) as table:
            if "UVW" not in table.colnames() or not _NEEDED_SUBTABLES.issubset(table.keywordnames()):
                raise DataError(f"{path} is a CASA table but not a Measurement Set. Give an MS or a UVFITS file.")
            self.size = table.nrows()
            self.windows = subtables.windows(table)
            self.fields = subtables.fields(table)
            self.stations = subtables.stations(table)
            self.intents = subtables.strings(table, "STATE", "OBS_MODE")
            telescopes = subtables.strings(table, "OBSERVATION", "TELESCOPE_NAME")
            self.telescope = telescopes[0] if telescopes else ""
            self._rest_frequencies = subtables.rest_frequencies(table)
            self._metres_per_unit = subtables.unit_of(table, "UVW", LENGTH)
            self._stokes_convention = _keyword(table, "pyuvdata_polconv")
            self.x_is_east = _keyword(table, "pyuvdata_xorient") == "east"
            self.virtual_models = subtables.virtual_models(table)
            subtables.refuse_frequency_offsets(table)
            subtables.warn_of_beam_offsets(table)

    def rest_frequency(self, field: int, window: int) -> float | None:
        for_any_window = self._rest_frequencies.get((field, -1))
        return self._rest_frequencies.get((field, self.windows[window].spw), for_any_window)

    @contextmanager
    def opened(self) -> Iterator[None]:
        with read_table(self.path) as table:
            _enlarge_cache(table)
            self._table = table
            try:
                yield
            finally:
                self._table = None

    def column(self, name: str, rows: RowNumbers) -> Array:
        can_only_be_zero = (name == "field" and len(self.fields) == 1) or (
            name == "window" and list(self.windows) == [0]
        )
        if can_only_be_zero:
            return np.zeros(len(rows), int)
        values = read_cells(self._table, _COLUMN_NAMES[name], rows)
        return values * self._metres_per_unit if name == "uvw" else values

    def choose_columns(self, datacolumn: str, rows_by_window: dict[int, Array]) -> str:
        table = self._table
        calibrated = {key: holds_data(table, "CORRECTED_DATA", rows) for key, rows in rows_by_window.items()}
        name = self._choose_data_column(datacolumn, calibrated)
        if name not in table.colnames():
            raise DataError(f"{self.path} has no {name} column. Choose another datacolumn.")
        undefined = sum(count_undefined(table, name, rows) for rows in rows_by_window.values())
        if undefined:
            raise DataError(
                f"{name} of {self.path} has no array in {undefined} of the selected rows. Leave them out of the "
                "selection, or choose another datacolumn."
            )
        self._data_column = name
        self.jansky = jansky_of(self.path, _unit_name(table, name), self._stokes_convention)

        for key, rows in rows_by_window.items():
            # In CASA, SIGMA describes DATA, and WEIGHT describes the calibrated data.
            if name != "DATA":
                candidates = ["WEIGHT_SPECTRUM", "WEIGHT"]
            elif calibrated[key]:
                candidates = ["SIGMA_SPECTRUM", "SIGMA"]
            else:  # With no calibrated data in the file, WEIGHT can only describe DATA as well.
                candidates = ["SIGMA_SPECTRUM", "WEIGHT_SPECTRUM", "SIGMA", "WEIGHT"]
            self._weight_columns[key] = choose_weights(table, self.path, candidates, rows)
        weight_names = sorted({column.name for column in self._weight_columns.values()})
        return f"{name} with {' or '.join(weight_names)}"

    def _choose_data_column(self, datacolumn: str, calibrated: dict[int, bool | None]) -> str:
        """`calibrated` tells for each window whether CORRECTED_DATA is filled, or is None where flags hide that."""
        if datacolumn == "model":
            if self.virtual_models:
                raise DataError(
                    f"{self.path} has a virtual model, which CASA uses in place of MODEL_DATA. Remove it with delmod, "
                    "or write it to the column with ft(usescratch=True)."
                )
            return "MODEL_DATA"
        if datacolumn != "corrected" or not any(calibrated.values()):
            return "DATA"
        empty = [self.windows[key].spw for key, filled in calibrated.items() if filled is False]
        if empty:
            raise DataError(
                f"CORRECTED_DATA of {self.path} is empty in spw {empty} and filled in others. Leave those out with "
                "spw=, or use datacolumn='data'."
            )
        return "CORRECTED_DATA"

    def samples(self, window: int, rows: RowNumbers, channels: slice) -> tuple[Array, Array]:
        table = self._table
        described = self.windows[window]
        data = read_cells(table, self._data_column, rows, channels)
        expected = (len(described.frequencies[channels]), len(described.correlations))
        if data.shape[1:] != expected:
            raise DataError(
                f"{self.path} is inconsistent: its subtables give {expected} channels and correlations for spw "
                f"{described.spw}, but its data have {data.shape[1:]}. Mend it, or leave that spw out."
            )
        data = np.ascontiguousarray(data.transpose(2, 0, 1), np.complex64)
        weights = np.empty(data.shape, np.float32)
        weights[:] = self._weight_columns[window].read(table, rows, channels).transpose(2, 0, 1)
        weights[read_cells(table, "FLAG", rows, channels).transpose(2, 0, 1)] = 0
        weights[:, read_cells(table, "FLAG_ROW", rows)] = 0
        return data, weights


def _keyword(table: Table, name: str) -> str:
    return str(table.getkeyword(name)) if name in table.keywordnames() else ""


def _unit_name(table: Table, column: str) -> str:
    keywords = table.getcolkeywords(column)
    names = np.ravel(keywords.get("QuantumUnits", keywords.get("UNIT", "")))
    return str(names[0]) if len(names) else ""


def _enlarge_cache(table: Table) -> None:
    """casacore keeps two buckets of rows by default, so that each column would fetch the same buckets again."""
    with suppress(RuntimeError):
        storage = table.getdminfo("UVW")
        if storage["TYPE"] == "StandardStMan":
            table.setdmprop("UVW", {"MaxCacheSize": _CACHE_BYTES // storage["SPEC"]["BUCKETSIZE"] + 2})
