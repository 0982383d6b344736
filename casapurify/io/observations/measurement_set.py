"""The Measurement Set reader."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.ranks import Ranks
from casapurify.core.units import LENGTH
from casapurify.errors import DataError
from casapurify.io.observations import subtables
from casapurify.io.observations.source import SLAB_ROWS, Rows, Source, jansky_of
from casapurify.io.tables import Table, read_table

log = logging.getLogger(__name__)

_COLUMNS = {
    "uvw": "UVW", "time": "TIME", "interval": "INTERVAL", "antenna1": "ANTENNA1", "antenna2": "ANTENNA2",
    "field": "FIELD_ID", "window": "DATA_DESC_ID", "scan": "SCAN_NUMBER", "observation": "OBSERVATION_ID",
    "state": "STATE_ID",
}  # fmt: skip
_SUBTABLES = ("SPECTRAL_WINDOW", "POLARIZATION", "DATA_DESCRIPTION", "FIELD", "ANTENNA")
_KEYWORDS = ("pyuvdata_polconv", "pyuvdata_xorient")
_PROBED_ROWS = 200
_CACHE_BYTES = 1 << 22


class MeasurementSet(Source):
    def __init__(self, path: Path) -> None:
        self.path = path
        self._table: Table = None
        self._data_column = "DATA"
        self._weight_columns: dict[int, str] = {}
        self._constants: dict[tuple[int, str], float] = {}
        with read_table(path) as table:
            if "UVW" not in table.colnames() or not set(_SUBTABLES) <= set(table.keywordnames()):
                raise DataError(f"{path} is a CASA table but not a Measurement Set. Give an MS or a UVFITS file.")
            self.size = table.nrows()
            self.windows = subtables.windows(table)
            self.fields = subtables.fields(table)
            self.stations = subtables.stations(table)
            self.intents = subtables.strings(table, "STATE", "OBS_MODE")
            self.telescope = next(iter(subtables.strings(table, "OBSERVATION", "TELESCOPE_NAME")), "")
            self._lines = subtables.rest_frequencies(table)
            self._metre = subtables.unit_of(table, "UVW", LENGTH)
            self._keywords = {name: str(table.getkeyword(name)) for name in _KEYWORDS if name in table.keywordnames()}
            self.x_is_east = self._keywords.get("pyuvdata_xorient") == "east"
            self.virtual_models = subtables.virtual_models(table)
            subtables.refuse_frequency_offsets(table)

    def rest_frequency(self, field: int, window: int) -> float | None:
        return self._lines.get((field, self.windows[window].spw)) or self._lines.get((field, -1))

    @contextmanager
    def opened(self) -> Iterator[None]:
        with read_table(self.path) as self._table:
            # The default is two buckets, so that each column would fetch its rows' buckets again.
            with suppress(RuntimeError):
                if (storage := self._table.getdminfo("UVW"))["TYPE"] == "StandardStMan":
                    self._table.setdmprop("UVW", {"MaxCacheSize": _CACHE_BYTES // storage["SPEC"]["BUCKETSIZE"] + 2})
            try:
                yield
            finally:
                self._table = None

    def column(self, name: str, rows: Rows) -> Array:
        if (name == "field" and len(self.fields) == 1) or (name == "window" and list(self.windows) == [0]):
            return np.zeros(len(rows), int)
        values = read_cells(self._table, _COLUMNS[name], rows)
        return values * self._metre if name == "uvw" else values

    def choose_columns(self, datacolumn: str, rows: dict[int, Array], ranks: Ranks) -> str:
        calibrated = {key: self._holds_data("CORRECTED_DATA", some) for key, some in rows.items()}
        self._data_column = name = self._choose_data(datacolumn, calibrated)
        if name not in self._table.colnames():
            raise DataError(f"{self.path} has no {name} column. Choose another datacolumn.")
        if lacking := sum(self._undefined_in_all(name, some, ranks) for some in rows.values()):
            raise DataError(
                f"{name} of {self.path} has no array in {lacking} of the selected rows. Leave them out of the "
                "selection, or choose another datacolumn."
            )
        unit = np.ravel(
            self._table.getcolkeywords(name).get("QuantumUnits", self._table.getcolkeywords(name).get("UNIT", ""))
        )
        self.jansky = jansky_of(self.path, "".join(unit[:1]), self._keywords.get("pyuvdata_polconv", ""))
        for key, some in rows.items():
            choices = ["WEIGHT_SPECTRUM", "WEIGHT"]
            if name == "DATA":
                # With no calibrated column in the file, the weights can only describe DATA as well.
                choices = (
                    ["SIGMA_SPECTRUM", "SIGMA"]
                    if calibrated[key]
                    else ["SIGMA_SPECTRUM", "WEIGHT_SPECTRUM", "SIGMA", "WEIGHT"]
                )
            self._weight_columns[key] = self._choose_weights(key, choices, some, ranks)
        return f"{name} with {' or '.join(sorted(set(self._weight_columns.values())))}"

    def _choose_data(self, datacolumn: str, calibrated: dict[int, bool | None]) -> str:
        if datacolumn == "model" and self.virtual_models:
            raise DataError(
                f"{self.path} has a virtual model, which CASA uses in place of MODEL_DATA. Remove it with delmod, or "
                "write it to the column with ft(usescratch=True)."
            )
        if datacolumn != "corrected" or not any(calibrated.values()):
            return "MODEL_DATA" if datacolumn == "model" else "DATA"
        if bare := [self.windows[key].spw for key, filled in calibrated.items() if filled is False]:
            raise DataError(
                f"CORRECTED_DATA of {self.path} is empty in spw {bare} and filled in others. Leave those out with "
                "spw=, or use datacolumn='data'."
            )
        return "CORRECTED_DATA"

    def _choose_weights(self, window: int, choices: list[str], rows: Array, ranks: Ranks) -> str:
        """The first that tells the samples apart. One that is the same everywhere may be a placeholder."""
        filled = [name for name in choices if self._holds_data(name, rows)]
        varies = self._survey(window, filled, rows, ranks)
        for name in [name for name in filled if name not in varies]:
            log.warning("%s of %s has no array in some rows, so it is not used.", name, self.path)
            filled.remove(name)
        if len(filled) < 2:
            return next(iter(filled), "WEIGHT")
        varying = (name for name in filled if varies[name])
        scaled = (name for name in filled if self._table.getcell(name, int(rows[0])).flat[0] != 1)
        return next(varying, None) or next(scaled, filled[0])

    def samples(self, window: int, rows: Rows, channels: slice) -> tuple[Array, Array]:
        data = read_cells(self._table, self._data_column, rows, channels)
        expected = len(self.windows[window].frequencies[channels]), len(self.windows[window].correlations)
        if data.shape[1:] != expected:
            raise DataError(
                f"{self.path} is inconsistent: its subtables give {expected} channels and correlations for spw "
                f"{self.windows[window].spw}, but its data have {data.shape[1:]}. Mend it, or leave that spw out."
            )
        data = np.ascontiguousarray(data.transpose(2, 0, 1), np.complex64)
        weights = np.empty(data.shape, np.float32)
        weights[:] = self._weights(window, rows, channels).transpose(2, 0, 1)
        weights[read_cells(self._table, "FLAG", rows, channels).transpose(2, 0, 1)] = 0
        weights[:, read_cells(self._table, "FLAG_ROW", rows)] = 0
        return data, weights

    def _weights(self, window: int, rows: Rows, channels: slice) -> Array:
        """Broadcastable to (row, channel, correlation)."""

        def by_row(name: str) -> Array:
            if (window, name) in self._constants:
                return np.full((1, 1, 1), self._constants[window, name], np.float32)
            return read_cells(self._table, name, rows)[:, None]

        name = self._weight_columns[window]
        values = read_cells(self._table, name, rows, channels) if name.endswith("_SPECTRUM") else by_row(name)
        if name.startswith("WEIGHT"):
            return values
        # Users and pipelines discard data by spoiling WEIGHT alone, and leave SIGMA as it was.
        declared = by_row("WEIGHT")
        with np.errstate(all="ignore"):
            return np.where((values > 0) & (declared > 0) & (declared < np.inf), 1 / values**2, 0)

    def _holds_data(self, name: str, rows: Array) -> bool | None:
        """False if the column is absent, undefined or zero on a probe of these rows; None if flags hide the answer."""
        if name not in self._table.colnames():
            return False
        probe = np.array([row for row in _probe(rows) if self._table.iscelldefined(name, int(row))])
        try:
            if not len(probe) or read_cells(self._table, name, probe).any():
                return bool(len(probe))
        except RuntimeError:  # Some storage managers call a cell defined before it has a shape.
            return False
        flagged = read_cells(self._table, "FLAG", probe).all(axis=(1, 2)) | read_cells(self._table, "FLAG_ROW", probe)
        return None if flagged.all() else False

    def _undefined(self, name: str, rows: Array) -> int:
        """How many of the rows have no array. Reading such a row can end the process."""
        if not len(rows) or len(self._table.getcoldesc(name).get("shape", ())):
            return 0
        try:
            with self._table.selectrows(rows) as chosen, chosen.query(f"!isdefined({name})") as bare:
                return int(bare.nrows())
        except RuntimeError:  # TaQL is the quicker, but refuses a column whose unit it does not know.
            return sum(not self._table.iscelldefined(name, row) for row in rows.tolist())

    def _undefined_in_all(self, name: str, rows: Array, ranks: Ranks) -> int:
        return sum(ranks.collect(self._undefined(name, _share(rows, ranks))))

    def _survey(self, window: int, names: list[str], rows: Array, ranks: Ranks) -> dict[str, bool]:
        """Whether each column of weights varies, less those that some rows lack.

        They are read side by side, while the rows are in the cache. One with a single value is not read again.
        """
        # That storage manager reports a missing array as it is read, which is quicker than asking.
        plain = [n for n in names if "SPECTRUM" not in n and self._table.getdminfo(n)["TYPE"] == "StandardStMan"]
        found = {name: set[float]() for name in names if name in plain or not self._undefined_in_all(name, rows, ranks)}
        whole, share = {name for name in found if "SPECTRUM" not in name}, _share(rows, ranks)
        for start in range(0, len(share), SLAB_ROWS):
            for name, values in list(found.items()):
                if name not in plain and (len(values) > 1 or (start and "SPECTRUM" in name)):
                    continue
                some = _probe(rows) if "SPECTRUM" in name else share[start : start + SLAB_ROWS]
                try:
                    own = read_cells(self._table, name, some)
                except RuntimeError:
                    if not self._undefined(name, share):
                        raise
                    del found[name]
                    continue
                # Flagged rows often have zeros, which say nothing of the rest.
                if (positive := own[own > 0]).size < own.size:
                    whole.discard(name)
                values.update((positive.min(), positive.max()) if positive.size else ())
        for theirs, their_whole in ranks.collect((found, whole)):
            found = {name: values | theirs[name] for name, values in found.items() if name in theirs}
            whole = whole & their_whole
        for name in whole:
            if len(found.get(name, ())) == 1:
                self._constants[window, name] = min(found[name])
        return {name: len(values) > 1 for name, values in found.items()}


def _share(rows: Array, ranks: Ranks) -> Array:
    return np.array_split(rows, ranks.size)[ranks.rank]


def _probe(rows: Array) -> Array:
    """Scattered, as an even stride can keep step with the baselines."""
    return rows[np.unique(np.random.default_rng(0).integers(len(rows), size=_PROBED_ROWS))]


def read_cells(table: Table, name: str, rows: Rows, channels: slice | None = None) -> Array:
    """A column on increasing row numbers, with only the given channels of each cell."""
    start, count = int(rows[0]), len(rows)
    if rows[-1] - start + 1 != count:
        with table.selectrows(np.asarray(rows)) as chosen:
            return read_cells(chosen, name, range(count), channels)
    if channels is None or channels.stop - channels.start == len(table.getcell(name, start)):
        return table.getcol(name, start, count)
    return table.getcolslice(name, [channels.start, -1], [channels.stop - 1, -1], [], start, count)
