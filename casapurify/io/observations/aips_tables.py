"""What the header and the AIPS tables of a UVFITS file say of its stations, fields and windows (AIPS Memo 117)."""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.doppler import frame_of_system
from casapurify.data.stokes import FITS_CODES, hands_of
from casapurify.data.visibilities import Station
from casapurify.errors import DataError
from casapurify.io.observations.source import Field, SpectralWindow, pointing_among
from casapurify.io.observations.syntax import MJD_EPOCH

log = logging.getLogger(__name__)

_MOUNTS = {0: "alt-az", 1: "equatorial", 2: "orbiting", 3: "x-y", 4: "alt-az+nasmyth-r", 5: "alt-az+nasmyth-l"}
# In degrees a day: a slower source, such as a star with its proper motion, is fixed within an observation.
_FIXED_RATE = 1e-4

_TableRow = dict[str, Any]


def table_rows(table: Any) -> list[_TableRow]:
    return [dict(zip(table.columns.names, row, strict=True)) for row in table.data]


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldTable:
    """The fields, which AIPS calls sources."""

    fields: list[Field]
    index_of: dict[int, int]  # from the file's source numbers to indices of `fields`
    rest_frequencies: Array  # (field, IF), Hz; zero where there is none
    frequency_offsets: Array  # (field, IF), Hz


class AipsTables:
    """The header and the tables of an open UVFITS file."""

    def __init__(self, path: Path, hdus: fits.HDUList) -> None:
        self._path = path
        self._hdus = hdus
        self.header = hdus[0].header
        # The FITS number of each axis, by its type. The first axis of random groups is empty.
        self.axes: dict[str, int] = {}
        for number in range(2, self.header["NAXIS"] + 1):
            self.axes[str(self.header.get(f"CTYPE{number}")).split("-")[0].strip()] = number
        if "IF" not in self.axes and "None" in self.axes:  # eht-imaging leaves that axis unnamed.
            self.axes["IF"] = self.axes["None"]
        self.if_count: int = self.header[f"NAXIS{self.axes['IF']}"] if "IF" in self.axes else 1

    def named(self, kind: str) -> list[Any]:
        """Return every version of a table such as 'AN'."""
        return [hdu for hdu in self._hdus[1:] if hdu.name == f"AIPS {kind}"]

    def time_origin(self, times: Array) -> float:
        """Return the time that the tables count from: the start of the reference date, as an MJD in seconds."""
        dates = [table.header.get("RDATE") for table in self.named("AN")]
        for date in (*dates, self.header.get("DATE-OBS")):
            with suppress(ValueError):
                return (datetime.fromisoformat(str(date)[:10]) - MJD_EPOCH).total_seconds()
        return float(times.min() // 86400 * 86400)

    def stations(self, used: set[tuple[int, int]]) -> tuple[list[Station], Array]:
        """Return the stations, and an array of their indices by subarray and antenna number.

        `used` are those pairs of numbers in the data. One that no table lists becomes a station with no position.
        """
        stations = {}
        for subarray, number in used:
            stations[subarray, number] = Station(name=str(number), position=(0, 0, 0), mount="unknown", diameter=0.0)
        for table in self.named("AN"):
            subarray = table.header.get("EXTVER", 1)
            array_centre = np.array([table.header.get(f"ARRAY{axis}", 0.0) for axis in "XYZ"], float)
            for row in table.data:
                station = _station(row, table.columns.names, array_centre)
                if table.header.get("XYZHAND") == "LEFT":
                    x, y, z = station.position
                    station = replace(station, position=(x, -y, z))
                stations[subarray, int(row["NOSTA"])] = station
        keys = sorted(stations)
        index_of = np.zeros(np.max(keys, axis=0) + 1, int)
        for index, key in enumerate(keys):
            index_of[key] = index
        return [stations[key] for key in keys], index_of

    def fields(self, used: Array) -> FieldTable:
        """Read the source table or, if it lacks some of the distinct source numbers `used` in the data, the header."""
        rows = self._rows_of("SU")
        index_of = {int(row["ID. NO."]): index for index, row in enumerate(rows)}
        if not (rows and set(used) <= set(index_of)):
            if len(used) > 1:
                raise DataError(f"{self._path} holds several sources but no table of their positions. Split one out.")
            rows = [self._source_in_header()]
            index_of = {int(used[0]): 0}
        rest_frequencies = self._by_if(rows, "RESTFREQ")
        rest_frequencies[rest_frequencies <= 0] = self.header.get("RESTFREQ", self.header.get("RESTFRQ", 0.0))
        return FieldTable(
            fields=[self._field(row) for row in rows],
            index_of=index_of,
            rest_frequencies=rest_frequencies,
            frequency_offsets=self._by_if(rows, "FREQOFF"),
        )

    def setup_numbers(self) -> list[int]:
        """Return the file's number for each frequency set-up."""
        return [int(row["FRQSEL"]) for row in self._rows_of("FQ")]

    def windows(self, offsets: Array) -> list[SpectralWindow]:
        """Return a window for each frequency set-up, each row of the frequency `offsets` (row, IF) and each IF."""
        frequencies, header_step = self._axis("FREQ")
        reference = self.header[f"CRVAL{self.axes['FREQ']}"]
        stokes_codes, _ = self._axis("STOKES")
        correlations = tuple(FITS_CODES.get(round(code), f"type {code}") for code in stokes_codes)
        setups = self._rows_of("FQ")
        if not setups:
            if self.if_count > 1:
                raise DataError(f"{self._path} has {self.if_count} IFs but no AIPS FQ table to give their frequencies.")
            setups = [{"IF FREQ": 0.0, "CH WIDTH": header_step}]
        # VELREF tells what the velocities are against, and not the frequencies.
        frame = frame_of_system(str(self.header.get("SPECSYS", "TOPOCENT")))
        if frame is None:
            raise DataError(f"{self._path} has the unknown SPECSYS {self.header['SPECSYS']!r}. Mend its header.")

        windows = []
        is_only_window = self.if_count == 1 and len(setups) == 1
        for setup_index, setup in enumerate(setups):
            starts = np.resize(setup.get("IF FREQ", 1), self.if_count)
            widths = np.resize(setup.get("CH WIDTH", 1), self.if_count)
            sidebands = np.resize(setup.get("SIDEBAND", 1), self.if_count)
            # The header's step is the more precise where both describe the same channels.
            steps = np.where((widths == 0) | np.isclose(widths, header_step) | is_only_window, header_step, widths)
            if len(frequencies) > 1 and ((sidebands < 0) & (steps > 0)).any():
                log.warning(
                    "%s marks a lower SIDEBAND with a positive channel width. Its channels are taken to rise.",
                    self._path,
                )
            for shifts in offsets:
                for if_index, step in enumerate(steps):
                    from_reference = (frequencies - reference) * (step / (header_step or 1))
                    window = SpectralWindow(
                        spw=setup_index * self.if_count + if_index,
                        name="",
                        frequencies=reference + starts[if_index] + shifts[if_index] + from_reference,
                        widths=np.full(len(frequencies), abs(step)),
                        correlations=correlations,
                        frame=frame,
                    )
                    windows.append(window)
        return windows

    def scans(self, times: Array) -> Array:
        """Number each group's scan from one, by the index table. Without it, a pause of five usual steps starts one."""
        index_tables = self.named("NX")
        if index_tables:
            starts = np.asarray(index_tables[0].data["START VIS"])
            if len(starts) and starts[0] == 1 and (np.diff(starts) > 0).all():
                return np.searchsorted(starts, np.arange(len(times)) + 1, side="right")
        stamps, stamp_of_group = np.unique(times, return_inverse=True)
        starts_scan = np.ones(len(stamps), bool)
        if len(stamps) > 1:
            steps = np.diff(stamps)
            starts_scan[1:] = steps > 5 * np.median(steps)
        return np.cumsum(starts_scan)[stamp_of_group]

    def _rows_of(self, kind: str) -> list[_TableRow]:
        tables = self.named(kind)
        return table_rows(tables[0]) if tables else []

    def _axis(self, name: str) -> tuple[Array, float]:
        """Return the coordinates along an axis of the data, and their step."""
        number = self.axes[name]
        step = self.header.get(f"CDELT{number}", 1.0)
        pixels = np.arange(self.header[f"NAXIS{number}"]) + 1
        return self.header[f"CRVAL{number}"] + (pixels - self.header.get(f"CRPIX{number}", 1.0)) * step, step

    def _by_if(self, rows: list[_TableRow], column: str) -> Array:
        """Return a column as (row, IF), with zeros where it is absent or blank."""
        return np.array([np.resize(np.nan_to_num(row.get(column, 0.0)), self.if_count) for row in rows], float)

    def _source_in_header(self) -> _TableRow:
        """Describe the one source of a single-source file as a row of the source table would."""
        header = self.header
        return {
            "SOURCE": header.get("OBJECT", ""),
            "RAEPO": header[f"CRVAL{self.axes['RA']}"] if "RA" in self.axes else header["OBSRA"],
            "DECEPO": header[f"CRVAL{self.axes['DEC']}"] if "DEC" in self.axes else header["OBSDEC"],
            "RAOBS": header.get("OBSRA", 0),
            "DECOBS": header.get("OBSDEC", 0),
            "EPOCH": header.get("EQUINOX", header.get("EPOCH", 2000)),
        }

    def _field(self, row: _TableRow) -> Field:
        system = str(self.header.get("RADESYS", "")).strip().upper()
        equinox = float(str(row["EPOCH"]).strip().lstrip("JB") or 0)
        year = round(np.nan_to_num(equinox))
        if year == 1950:
            frame = "B1950"
        elif system == "ICRS":
            frame = "ICRS"
        else:
            frame = "J2000"
        centre = Direction(math.radians(row.get("RAEPO", 0)), math.radians(row.get("DECEPO", 0)), frame)
        observed = Direction(math.radians(row.get("RAOBS", 0)), math.radians(row.get("DECOBS", 0)), frame)

        if system == "GAPPT" or year < 0:
            fault = "has apparent coordinates"
        elif year not in (0, 1950, 2000):
            fault = f"has the equinox {equinox:g}"
        elif np.hypot(row.get("PMRA", 0), row.get("PMDEC", 0)) > _FIXED_RATE or self.named("PO"):
            fault = "moves, by an ephemeris or its rates"
        else:
            fault = ""
        return Field(_text(row["SOURCE"]), centre, pointing_among(centre, observed), fault)


def _text(cell: str | bytes) -> str:
    """A FITS string ends at a NUL. astropy gives bytes for a column with anything but ASCII behind one."""
    text = cell.decode("ascii", errors="replace") if isinstance(cell, bytes) else str(cell)
    return text.partition("\0")[0].strip()


def _station(row: Any, columns: list[str], array_centre: Array) -> Station:
    """Read a row of an antenna table, which has these `columns`."""
    optional = {name: row[name] for name in ("DIAMETER", "POLTYA", "POLTYB", "POLAA") if name in columns}
    x, y, z = row["STABXYZ"]
    # About an array centre, x lies in the local meridian, so x + iy is turned by the centre's longitude.
    equatorial = complex(x, y) * np.exp(1j * np.arctan2(array_centre[1], array_centre[0]))
    receptors = [str(optional.get(name, "")).strip() or "?" for name in ("POLTYA", "POLTYB")]
    return Station(
        name=_text(row["ANNAME"]),
        position=tuple(array_centre + [equatorial.real, equatorial.imag, z]),
        mount=_MOUNTS.get(int(row["MNTSTA"]), "unknown"),
        diameter=float(optional.get("DIAMETER", 0.0)),
        hands=hands_of(receptors),
        feed_angle=float(np.radians(np.nan_to_num(optional.get("POLAA", 0.0)))),
    )
