"""The Measurement Set reader."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import EQUATORIAL_FRAMES, FRAMES, Direction
from casapurify.data.source import Field, Rows, Source, Window
from casapurify.data.stokes import CASACORE_CODES
from casapurify.data.tables import Table, read_table, subtable
from casapurify.data.visibilities import Station
from casapurify.errors import DataError

_COLUMNS = {
    "uvw": "UVW", "time": "TIME", "interval": "INTERVAL", "antenna1": "ANTENNA1", "antenna2": "ANTENNA2",
    "field": "FIELD_ID", "window": "DATA_DESC_ID", "scan": "SCAN_NUMBER", "observation": "OBSERVATION_ID",
    "state": "STATE_ID",
}  # fmt: skip
_SUBTABLES = ("SPECTRAL_WINDOW", "POLARIZATION", "DATA_DESCRIPTION", "FIELD", "ANTENNA")
_FREQUENCY_FRAMES = ("REST", "LSRK", "LSRD", "BARY", "GEO", "TOPO", "GALACTO", "LGROUP", "CMB")
_DIRECTION_CODES = {0: "J2000", 4: "B1950", 5: "B1950", 8: "GALACTIC", 21: "ICRS"}
_PROBED_ROWS = 200
_SLAB_ROWS = 1 << 17


class MeasurementSet(Source):
    def __init__(self, path: Path) -> None:
        self.path = path
        self._table: Table = None
        self._data_column = "DATA"
        self._weight_columns: dict[int, str] = {}
        with read_table(path) as table:
            if "UVW" not in table.colnames() or not set(_SUBTABLES) <= set(table.keywordnames()):
                raise DataError(f"{path} is a CASA table but not a Measurement Set. Give an MS or a UVFITS file.")
            self.size = table.nrows()
            self.windows = _windows(table)
            self.fields = _fields(table)
            self.stations = _stations(table)
            self.intents = _strings(table, "STATE", "OBS_MODE")
            self.telescope = next(iter(_strings(table, "OBSERVATION", "TELESCOPE_NAME")), "")

    @contextmanager
    def opened(self) -> Iterator[None]:
        with read_table(self.path) as self._table:
            try:
                yield
            finally:
                self._table = None

    def column(self, name: str, rows: Rows) -> Array:
        if (name == "field" and len(self.fields) == 1) or (name == "window" and list(self.windows) == [0]):
            return np.zeros(len(rows), int)
        return read_cells(self._table, _COLUMNS[name], rows)

    def choose_columns(self, datacolumn: str, rows: dict[int, Array]) -> str:
        probes = {key: some[:: max(1, len(some) // _PROBED_ROWS)] for key, some in rows.items()}
        calibrated = {key: self._holds_data("CORRECTED_DATA", probe) for key, probe in probes.items()}
        use_corrected = datacolumn == "corrected" and any(calibrated.values())
        if use_corrected:
            bare = [key for key, probe in probes.items() if calibrated[key] is False]
            if bare:
                raise DataError(
                    f"CORRECTED_DATA of {self.path} is empty in spw {[self.windows[key].spw for key in bare]} and "
                    "filled in others. Leave those out with spw=, or use datacolumn='data'."
                )
        self._data_column = "CORRECTED_DATA" if use_corrected else "MODEL_DATA" if datacolumn == "model" else "DATA"
        if self._data_column not in self._table.colnames():
            raise DataError(f"{self.path} has no {self._data_column} column. Choose another datacolumn.")
        for key, probe in probes.items():
            choices = ["WEIGHT_SPECTRUM", "WEIGHT"]
            if self._data_column == "DATA":
                # With no calibrated column in the file, the weights can only describe DATA as well.
                if calibrated[key]:
                    choices = ["SIGMA_SPECTRUM", "SIGMA", *choices]
                elif self._sigma_is_informative(rows[key]):
                    choices = ["SIGMA_SPECTRUM", "WEIGHT_SPECTRUM", "SIGMA", "WEIGHT"]
                else:
                    choices = ["SIGMA_SPECTRUM", *choices]
            self._weight_columns[key] = next((name for name in choices if self._holds_data(name, probe)), "WEIGHT")
        return f"{self._data_column} with {' or '.join(sorted(set(self._weight_columns.values())))}"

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
        weights[:] = self._weights(self._weight_columns[window], rows, channels).transpose(2, 0, 1)
        weights[read_cells(self._table, "FLAG", rows, channels).transpose(2, 0, 1)] = 0
        weights[:, read_cells(self._table, "FLAG_ROW", rows)] = 0
        return data, weights

    def _weights(self, name: str, rows: Rows, channels: slice) -> Array:
        """(row, channel or 1, correlation)."""
        if name.endswith("_SPECTRUM"):
            values = read_cells(self._table, name, rows, channels)
        else:
            values = read_cells(self._table, name, rows)[:, None]
        if name.startswith("WEIGHT"):
            return values
        # Users and pipelines discard data by spoiling WEIGHT alone, and leave SIGMA as it was.
        declared = read_cells(self._table, "WEIGHT", rows)[:, None]
        with np.errstate(all="ignore"):
            return np.where((values > 0) & (declared > 0) & (declared < np.inf), 1 / values**2, 0)

    def _holds_data(self, name: str, probe: Array) -> bool | None:
        """False if the column is absent, undefined or zero on these rows; None if flags hide the answer."""
        if name not in self._table.colnames() or not all(self._table.iscelldefined(name, int(row)) for row in probe):
            return False
        try:
            values = read_cells(self._table, name, probe)
        except RuntimeError:  # Some storage managers call a cell defined before it has a shape.
            return False
        if values.any():
            return True
        flagged = read_cells(self._table, "FLAG", probe).all(axis=(1, 2)) | read_cells(self._table, "FLAG_ROW", probe)
        return None if flagged.all() else False

    def _sigma_is_informative(self, rows: Array) -> bool:
        """False where SIGMA is a placeholder: all ones, or one value while WEIGHT tells the rows apart."""
        if not self._table.iscelldefined("SIGMA", int(rows[0])):
            return False
        if self._varies("SIGMA", rows):
            return True
        return bool(self._table.getcell("SIGMA", int(rows[0]))[0] != 1) and not self._varies("WEIGHT", rows)

    def _varies(self, name: str, rows: Array) -> bool:
        first = self._table.getcell(name, int(rows[0]))[0]
        slabs = (rows[start : start + _SLAB_ROWS] for start in range(0, len(rows), _SLAB_ROWS))
        return any((read_cells(self._table, name, slab) != first).any() for slab in slabs)


def read_cells(table: Table, name: str, rows: Rows, channels: slice | None = None) -> Array:
    """A column on increasing row numbers, with only the given channels of each cell."""
    start, count = int(rows[0]), len(rows)
    if rows[-1] - start + 1 != count:
        with table.selectrows(np.asarray(rows)) as chosen:
            return read_cells(chosen, name, range(count), channels)
    if channels is None or channels.stop - channels.start == len(table.getcell(name, start)):
        return table.getcol(name, start, count)
    return table.getcolslice(name, [channels.start, -1], [channels.stop - 1, -1], [], start, count)


def _strings(table: Table, name: str, column: str) -> list[str]:
    if name not in table.keywordnames():
        return []
    with subtable(table, name) as sub:
        return list(sub.getcol(column)) if sub.nrows() else []


def _cell(table: Table, column: str, row: int, default: object = None) -> object:
    """Unused subtable rows often have undefined cells."""
    there = column in table.colnames() and 0 <= row < table.nrows() and table.iscelldefined(column, row)
    return table.getcell(column, row) if there else default


def _windows(table: Table) -> dict[int, Window]:
    windows = {}
    with (
        subtable(table, "DATA_DESCRIPTION") as descriptions,
        subtable(table, "SPECTRAL_WINDOW") as spectra,
        subtable(table, "POLARIZATION") as polarizations,
    ):
        for key in range(descriptions.nrows()):
            spw = descriptions.getcell("SPECTRAL_WINDOW_ID", key)
            frequencies = _cell(spectra, "CHAN_FREQ", spw)
            codes = _cell(polarizations, "CORR_TYPE", descriptions.getcell("POLARIZATION_ID", key))
            if frequencies is None or codes is None:
                continue
            frame = spectra.getcell("MEAS_FREQ_REF", spw)
            windows[key] = Window(
                spw,
                str(_cell(spectra, "NAME", spw, "")),
                np.asarray(frequencies, float),
                np.abs(np.asarray(_cell(spectra, "CHAN_WIDTH", spw, np.zeros_like(frequencies)))),
                tuple(CASACORE_CODES.get(code, f"type {code}") for code in np.asarray(codes)),
                _FREQUENCY_FRAMES[frame] if 0 < frame < len(_FREQUENCY_FRAMES) else "TOPO",
            )
    return windows


def _fields(table: Table) -> list[Field]:
    baseline_frame = table.getcolkeywords("UVW").get("MEASINFO", {}).get("Ref")
    fields = []
    with subtable(table, "FIELD") as sub:
        info = sub.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
        codes = dict(zip(info.get("TabRefCodes", []), info.get("TabRefTypes", []), strict=True)) or _DIRECTION_CODES
        for row in range(sub.nrows()):
            frame = info.get("Ref", "J2000")
            if "VarRefCol" in info:
                code = sub.getcell(info["VarRefCol"], row)
                frame = code if isinstance(code, str) else codes.get(code, f"code {code}")
            if _cell(sub, "EPHEMERIS_ID", row, -1) != -1 and any(key.startswith("EPHEM") for key in sub.keywordnames()):
                frame = "an ephemeris"
            ra, dec = np.ravel(np.asarray(_cell(sub, "PHASE_DIR", row, [np.nan, np.nan])))[:2]
            centre = Direction(float(ra), float(dec), frame.removesuffix("_VLA"))
            if centre.frame in FRAMES:
                centre = centre.to(_image_frame(centre.frame, baseline_frame))
            fields.append(Field(sub.getcell("NAME", row), centre))
    return fields


def _image_frame(centre: str, baselines: str | None) -> str:
    """North in the image is north of the UVW, so their frame wins where its axes differ from the centre's."""
    if baselines in EQUATORIAL_FRAMES and (baselines == "B1950") != (centre == "B1950"):
        return baselines
    return centre if centre in EQUATORIAL_FRAMES else "J2000"


def _stations(table: Table) -> list[Station]:
    with subtable(table, "ANTENNA") as sub:
        return [
            Station(
                sub.getcell("NAME", row) or sub.getcell("STATION", row) or str(row),
                tuple(sub.getcell("POSITION", row)),
                sub.getcell("MOUNT", row).lower(),
                sub.getcell("DISH_DIAMETER", row),
                sub.getcell("STATION", row),
            )
            for row in range(sub.nrows())
        ]
