"""The UVFITS reader (AIPS Memo 117)."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.errors import DataError
from casapurify.io.observations.aips_flags import FlagTable
from casapurify.io.observations.aips_tables import AipsTables
from casapurify.io.observations.source import RowNumbers, VisibilityFile, jansky_of

log = logging.getLogger(__name__)

_JULIAN_DATE_OF_MJD_ZERO = 2400000.5
_CALIBRATION_TABLES = ("CL", "SN", "BP", "BL", "PD")


class Uvfits(VisibilityFile):
    """A UVFITS file, in which one random group holds all the IFs of a baseline at one time.

    Each IF of each frequency set-up is a window. With G groups, row r is group r mod G in IF r div G.
    """

    _hdus: Any = None  # the open file, inside `opened()`

    def __init__(self, path: Path) -> None:
        self.path = path
        self.intents = []
        self._columns: dict[str, Array] = {}
        with self.opened():
            if not isinstance(self._hdus[0], fits.GroupsHDU):
                raise DataError(f"{path} is a FITS file but not UVFITS. Give an MS or a UVFITS file.")
            tables = AipsTables(path, self._hdus)
            self._read_header(tables)
            parameters = self._read_parameters()
            self._read_tables(tables, parameters)
            self._columns = self._columns_from(parameters)
            self._flags = FlagTable(tables.named("FG"), tables.time_origin(self._columns["time"]), self._if_count)
            unapplied = [kind for kind in _CALIBRATION_TABLES if tables.named(kind)]
        if unapplied:
            log.warning(
                "%s has the AIPS calibration tables %s, which are not applied. If the data are not calibrated yet, "
                "apply them with SPLIT.",
                path,
                ", ".join(unapplied),
            )

    def __getstate__(self) -> dict[str, Any]:
        """Leave the columns out of a pickle: with few channels they are larger than the visibilities."""
        return {**self.__dict__, "_columns": {}}

    def rest_frequency(self, field: int, window: int) -> float | None:
        frequency = float(self._field_table.rest_frequencies[field, window % self._if_count])
        return frequency or None

    @contextmanager
    def opened(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Old writers break many small rules of the standard.
                self._hdus = fits.open(self.path, lazy_load_hdus=False)
            with self._hdus:
                yield
        except (OSError, KeyError, TypeError, IndexError, fits.VerifyError) as error:
            raise DataError(f"Cannot read {self.path} as UVFITS: {error}. Check that the file is whole.") from error
        finally:
            self._hdus = None

    def column(self, name: str, rows: RowNumbers) -> Array:
        if_indices, groups = np.divmod(np.asarray(rows), self._group_count)
        if name == "window":
            return self._by_group("first_window")[groups] + if_indices
        return self._by_group(name)[groups]

    def choose_columns(self, datacolumn: str, rows_by_window: dict[int, Array]) -> str:
        if datacolumn == "model":
            raise DataError(f"{self.path} is UVFITS and has no model column. Use datacolumn='data'.")
        return "its data and weights"

    def samples(self, window: int, rows: RowNumbers, channels: slice) -> tuple[Array, Array]:
        if_index = window % self._if_count
        groups = np.asarray(rows) % self._group_count
        # The first axis holds the real part, the imaginary part and, in most files, the weight.
        values = self._cube(if_index)[groups, channels].transpose(3, 2, 0, 1)
        data = np.empty(values.shape[1:], np.complex64)
        data.real = values[0]
        data.imag = values[1]
        weights = np.array(values[2], np.float32, order="C") if len(values) > 2 else np.ones(data.shape, np.float32)
        if len(self._flags):
            self._flags.apply(
                weights,
                time=self._by_group("time")[groups],
                identifiers=self._by_group("identifiers")[groups],
                if_index=if_index,
                first_channel=channels.start,
            )
        return data, weights

    def _cube(self, if_index: int) -> Array:
        """Return a view of one IF in the file, as (group, channel, correlation, part)."""
        cube = self._hdus[0].data.data
        names = [name for name in ("IF", "FREQ", "STOKES", "COMPLEX") if name in self._axes]
        # FITS counts axes from the last, and the groups take the place of its empty first axis.
        stored_axes = [cube.ndim + 1 - self._axes[name] for name in names]
        cube = np.moveaxis(cube, stored_axes, range(1, len(names) + 1))
        while cube.ndim > len(names) + 1:  # The axes that remain, such as RA and DEC, have one pixel.
            cube = cube[..., 0]
        return cube[:, if_index] if "IF" in self._axes else cube

    def _by_group(self, name: str) -> Array:
        if not self._columns:  # This is a copy from a pickle.
            self._columns = self._columns_from(self._read_parameters())
        return self._columns[name]

    def _read_header(self, tables: AipsTables) -> None:
        header = tables.header
        self._axes = tables.axes
        self._if_count = tables.if_count
        self._group_count = header["GCOUNT"]
        self.size = self._group_count * self._if_count
        self.telescope = str(header.get("TELESCOP", "")).strip()
        self.jansky = jansky_of(self.path, str(header.get("BUNIT", "")), str(header.get("POLCONV", "")))
        self.x_is_east = str(header.get("XORIENT", "")).lower() == "east"

    def _read_parameters(self) -> dict[str, Array]:
        """Read the random parameters of every group, by their names without the projection.

        ANTENNA1, ANTENNA2, SUBARRAY, SOURCE and FREQSEL are always there, as whole numbers that count from one.
        """
        groups = self._hdus[0].data
        parameters: dict[str, Array] = {}
        for index, full_name in enumerate(groups.parnames):
            words = full_name.strip("_ ").upper().split("-")
            name = words[0]
            projection = words[-1]
            if name in ("UU", "VV", "WW") and projection not in (name, "", "SIN", "L"):
                raise DataError(
                    f"The uvw of {self.path} are in the {projection} projection. Turn them to SIN with AIPS's UVFIX."
                )
            # A name that comes twice holds two parts of one value.
            parameters[name] = parameters.get(name, 0) + np.asarray(groups.par(index), float)
        if "ANTENNA1" not in parameters:
            parameters |= _decode_baselines(parameters["BASELINE"])
        for name in ("SUBARRAY", "SOURCE", "FREQSEL"):
            parameters.setdefault(name, np.ones(self._group_count))
        for name in ("ANTENNA1", "ANTENNA2", "SUBARRAY", "SOURCE", "FREQSEL"):
            parameters[name] = parameters[name].astype(int)
        return parameters

    def _read_tables(self, tables: AipsTables, parameters: dict[str, Array]) -> None:
        """Fill `stations`, `fields` and `windows`, and keep the way to them from the file's numbers."""
        used_antennas: set[tuple[int, int]] = set()
        for name in ("ANTENNA1", "ANTENNA2"):
            used_antennas.update(zip(parameters["SUBARRAY"].tolist(), parameters[name].tolist(), strict=True))
        self.stations, self._station_index = tables.stations(used_antennas)

        self._field_table = tables.fields(np.unique(parameters["SOURCE"]))
        self.fields = self._field_table.fields

        # Fields with different frequency offsets have different windows.
        offsets, offsets_of_field = np.unique(self._field_table.frequency_offsets, axis=0, return_inverse=True)
        self._offsets_of_field = offsets_of_field.ravel()
        self._offsets_count = len(offsets)
        self.windows = dict(enumerate(tables.windows(offsets)))
        self._setup_index = {number: index for index, number in enumerate(tables.setup_numbers())}

    def _columns_from(self, parameters: dict[str, Array]) -> dict[str, Array]:
        """Return what `column` and the flags need, with one value for each group."""
        zeros = np.zeros(self._group_count, int)
        time = (parameters["DATE"] - _JULIAN_DATE_OF_MJD_ZERO) * 86400
        field = _look_up(self._field_table.index_of, parameters["SOURCE"])
        setup = _look_up(self._setup_index, parameters["FREQSEL"]) if len(self._setup_index) > 1 else zeros
        identifiers = [parameters[name] for name in ("SOURCE", "SUBARRAY", "FREQSEL", "ANTENNA1", "ANTENNA2")]
        return {
            "identifiers": np.column_stack(identifiers),
            "uvw": np.column_stack([parameters["UU"], parameters["VV"], parameters["WW"]]) * LIGHT_SPEED,
            "time": time,
            "interval": parameters.get("INTTIM", zeros),
            "antenna1": self._station_index[parameters["SUBARRAY"], parameters["ANTENNA1"]],
            "antenna2": self._station_index[parameters["SUBARRAY"], parameters["ANTENNA2"]],
            "field": field,
            "first_window": (setup * self._offsets_count + self._offsets_of_field[field]) * self._if_count,
            "scan": AipsTables(self.path, self._hdus).scans(time),
            "observation": zeros,
            "state": np.full(self._group_count, -1),
        }


def _decode_baselines(codes: Array) -> dict[str, Array]:
    """Decode BASELINE = 256·a₁ + a₂ + (subarray − 1)/100, which a large array writes as 65536 + 2048·a₁ + a₂ + …"""
    whole = codes.astype(int)
    antenna1, antenna2 = np.where(whole > 65536, np.divmod(whole - 65536, 2048), np.divmod(whole, 256))
    return {"ANTENNA1": antenna1, "ANTENNA2": antenna2, "SUBARRAY": np.rint(100 * (codes - whole)) + 1}


def _look_up(index_of: dict[int, int], numbers: Array) -> Array:
    distinct, positions = np.unique(numbers, return_inverse=True)
    return np.array([index_of[number] for number in distinct.tolist()])[positions]
