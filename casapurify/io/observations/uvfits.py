"""The UVFITS reader (AIPS Memo 117)."""

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.doppler import frame_of_system
from casapurify.core.grid import LIGHT_SPEED
from casapurify.core.ranks import Ranks
from casapurify.data.stokes import FITS_CODES, hands_of
from casapurify.data.visibilities import Station
from casapurify.errors import DataError
from casapurify.io.observations.aips_flags import FlagTable
from casapurify.io.observations.source import Field, Rows, Source, Window, jansky_of, pointing_among
from casapurify.io.observations.syntax import MJD_EPOCH

log = logging.getLogger(__name__)

_MOUNTS = {0: "alt-az", 1: "equatorial", 2: "orbiting", 3: "x-y", 4: "alt-az+nasmyth-r", 5: "alt-az+nasmyth-l"}
_MJD_ZERO = 2400000.5
_CALIBRATION = ("CL", "SN", "BP", "BL", "PD")


class Uvfits(Source):
    """Each IF of each frequency set-up is a window. Row r is group r mod G of IF r div G, where G is the number of
    groups.
    """

    _hdus: Any = None

    def __init__(self, path: Path) -> None:
        self.path = path
        self.intents = []
        with self.opened():
            primary = self._hdus[0]
            if not isinstance(primary, fits.GroupsHDU):
                raise DataError(f"{path} is a FITS file but not UVFITS. Give an MS or a UVFITS file.")
            header = primary.header
            self._axes = {str(header.get(f"CTYPE{n}")).split("-")[0].strip(): n for n in range(2, header["NAXIS"] + 1)}
            self._groups = header["GCOUNT"]
            if "IF" not in self._axes and "None" in self._axes:  # eht-imaging leaves that axis unnamed.
                self._axes["IF"] = self._axes["None"]
            self._bands = header[f"NAXIS{self._axes['IF']}"] if "IF" in self._axes else 1
            self.size = self._groups * self._bands
            self.telescope = str(header.get("TELESCOP", "")).strip()
            self.jansky = jansky_of(path, str(header.get("BUNIT", "")), str(header.get("POLCONV", "")))
            self.x_is_east = str(header.get("XORIENT", "")).lower() == "east"
            self._columns = self._read_groups(primary)
            self._flags = FlagTable(self._extensions("AIPS FG"), self._origin(), self._bands)
            if unapplied := [name for name in _CALIBRATION if self._extensions(f"AIPS {name}")]:
                log.warning(
                    "%s has the AIPS calibration tables %s, which are not applied. If the data are not calibrated yet, "
                    "apply them with SPLIT.", path, ", ".join(unapplied),
                )  # fmt: skip

    def rest_frequency(self, field: int, window: int) -> float | None:
        return float(self._lines[field, window % self._bands]) or None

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

    def column(self, name: str, rows: Rows) -> Array:
        band, group = np.divmod(np.asarray(rows), self._groups)
        values = self._columns[name][group]
        return values * self._bands + band if name == "window" else values

    def choose_columns(self, datacolumn: str, rows: dict[int, Array], ranks: Ranks) -> str:
        if datacolumn == "model":
            raise DataError(f"{self.path} is UVFITS and has no model column. Use datacolumn='data'.")
        return "its data and weights"

    def samples(self, window: int, rows: Rows, channels: slice) -> tuple[Array, Array]:
        cube: Any = self._hdus[0].data.data
        order = [cube.ndim + 1 - self._axes[name] for name in ("IF", "FREQ", "STOKES", "COMPLEX") if name in self._axes]
        cube = np.moveaxis(cube, order, range(1, len(order) + 1))
        cube = cube[(..., *[0] * (cube.ndim - 1 - len(order)))]
        if "IF" in self._axes:
            cube = cube[:, window % self._bands]
        values = cube[np.asarray(rows) % self._groups, channels].transpose(3, 2, 0, 1)
        data = np.empty(values.shape[1:], np.complex64)
        data.real, data.imag = values[:2]
        weights = values[2] if len(values) > 2 else np.ones(data.shape)
        weights, groups = np.array(weights, np.float32, order="C"), np.asarray(rows) % self._groups
        self._flags.apply(weights, self._columns, groups, window % self._bands, channels.start)
        return data, weights

    def _origin(self) -> float:
        """The time that the tables count from: the start of the reference date."""
        dates = [hdu.header.get("RDATE") for hdu in self._extensions("AIPS AN")] + [
            self._hdus[0].header.get("DATE-OBS")
        ]
        for date in dates:
            with suppress(ValueError):
                return (datetime.fromisoformat(str(date)[:10]) - MJD_EPOCH).total_seconds()
        return float(self._columns["time"].min() // 86400 * 86400)

    def _extensions(self, name: str) -> list[Any]:
        return [hdu for hdu in self._hdus[1:] if hdu.name == name]

    def _axis(self, name: str) -> tuple[Array, float]:
        """The coordinates along an axis and their step."""
        header, n = self._hdus[0].header, self._axes[name]
        step = header.get(f"CDELT{n}", 1.0)
        return header[f"CRVAL{n}"] + (np.arange(header[f"NAXIS{n}"]) + 1 - header.get(f"CRPIX{n}", 1.0)) * step, step

    def _read_groups(self, primary: Any) -> dict[str, Array]:
        # A name that comes twice holds two parts of one value.
        found: dict[str, Array] = {}
        for index, name in enumerate(primary.data.parnames):
            key, *_, projection = name.strip("_ ").upper().split("-") * 2
            if key in ("UU", "VV", "WW") and projection not in (key, "", "SIN", "L"):
                raise DataError(
                    f"The uvw of {self.path} are in the {projection} projection. Turn them to SIN with AIPS's UVFIX."
                )
            found[key] = found.get(key, 0) + np.asarray(primary.data.par(index), float)
        zeros = np.zeros(self._groups, int)
        time = (found["DATE"] - _MJD_ZERO) * 86400
        antenna1, antenna2, subarray = _antenna_numbers(found)
        index_of = self._read_stations(set(zip(np.tile(subarray, 2), np.append(antenna1, antenna2), strict=True)))
        source, setup = (found.get(name, zeros + 1).astype(int) for name in ("SOURCE", "FREQSEL"))
        field, offsets = self._read_fields(source)
        # A source with frequency offsets of its own has windows of its own.
        offsets, kinds = np.unique(offsets, axis=0, return_inverse=True)
        return {
            "stored": np.column_stack([source, subarray, setup, antenna1, antenna2]),
            "uvw": np.stack([found[name] for name in ("UU", "VV", "WW")], axis=1) * LIGHT_SPEED,
            "time": time,
            "interval": found.get("INTTIM", zeros),
            "antenna1": index_of[subarray, antenna1],
            "antenna2": index_of[subarray, antenna2],
            "field": field,
            "window": self._read_windows(setup, offsets) * len(offsets) + kinds.ravel()[field],
            "scan": self._scans(time),
            "observation": zeros,
            "state": zeros - 1,
        }

    def _read_stations(self, used: set[tuple[int, int]]) -> Array:
        """Fill `stations`, and return their indices by subarray and antenna number."""
        listed: dict[tuple[int, int], Station] = {}
        for hdu in self._extensions("AIPS AN"):
            centre = np.array([hdu.header.get(f"ARRAY{axis}", 0.0) for axis in "XYZ"], float)
            # About an array centre, x lies in the local meridian.
            turn = np.exp(1j * np.arctan2(centre[1], centre[0]))
            for row in hdu.data:
                x, y, z = row["STABXYZ"]
                feed = {name: row[name] for name in ("POLTYA", "POLTYB", "POLAA") if name in hdu.columns.names}
                across = complex(x, y) * turn
                listed[hdu.header.get("EXTVER", 1), int(row["NOSTA"])] = Station(
                    str(row["ANNAME"]).strip(),
                    tuple(centre + [across.real, across.imag, z]),
                    _MOUNTS.get(int(row["MNTSTA"]), "unknown"),
                    float(row["DIAMETER"]) if "DIAMETER" in hdu.columns.names else 0.0,
                    hands=hands_of([str(feed.get(name, "?")).strip() or "?" for name in ("POLTYA", "POLTYB")]),
                    feed_angle=float(np.radians(np.nan_to_num(feed.get("POLAA", 0.0)))),
                )
        keys = sorted(set(listed) | used)
        self.stations = [listed.get(key, Station(str(key[1]), (0, 0, 0), "unknown", 0.0)) for key in keys]
        index_of = np.zeros(np.max(keys, axis=0) + 1, int)
        index_of[tuple(np.transpose(keys))] = np.arange(len(keys))
        return index_of

    def _read_fields(self, numbers: Array) -> tuple[Array, Array]:
        """Fill `fields`, and return each group's index and each field's frequency offsets (field, IF)."""
        header = self._hdus[0].header
        tables = self._extensions("AIPS SU")[:1]
        listed = [dict(zip(hdu.columns.names, row, strict=True)) for hdu in tables for row in hdu.data]
        index_of = {int(row["ID. NO."]): index for index, row in enumerate(listed)}
        if not (listed and set(np.unique(numbers)) <= set(index_of)):
            if len(np.unique(numbers)) > 1:
                raise DataError(f"{self.path} holds several sources but no table of their positions. Split one out.")
            ra, dec = (
                header[f"CRVAL{self._axes[name]}"] if name in self._axes else header[f"OBS{name}"]
                for name in ("RA", "DEC")
            )
            index_of = {int(numbers[0]): 0}
            listed = [{
                "SOURCE": header.get("OBJECT", ""), "RAEPO": ra, "DECEPO": dec, "RAOBS": header.get("OBSRA", 0),
                "DECOBS": header.get("OBSDEC", 0), "EPOCH": header.get("EQUINOX", header.get("EPOCH", 2000)),
            }]  # fmt: skip
        self.fields = [self._field(row) for row in listed]

        def by_band(name: str) -> Array:
            return np.array([np.resize(np.nan_to_num(row.get(name, 0.0)), self._bands) for row in listed], float)

        self._lines = by_band("RESTFREQ")
        self._lines[self._lines <= 0] = header.get("RESTFREQ", header.get("RESTFRQ", 0.0))
        return np.vectorize(index_of.get)(numbers), by_band("FREQOFF")

    def _field(self, row: dict[str, Any]) -> Field:
        system = str(self._hdus[0].header.get("RADESYS", "")).strip().upper()
        epoch = float(str(row["EPOCH"]).strip().lstrip("JB") or 0)
        frame = "B1950" if round(np.nan_to_num(epoch)) == 1950 else "ICRS" if system == "ICRS" else "J2000"
        centre, aimed = (
            Direction(math.radians(row.get(f"RA{kind}", 0)), math.radians(row.get(f"DEC{kind}", 0)), frame)
            for kind in ("EPO", "OBS")
        )
        # Rates are in degrees a day. A star's proper motion does not matter within an observation.
        moves = np.hypot(row.get("PMRA", 0), row.get("PMDEC", 0)) > 1e-4 or self._extensions("AIPS PO")
        fault = "moves, by an ephemeris or its rates" if moves else ""
        if round(np.nan_to_num(epoch)) not in (0, 1950, 2000) or system == "GAPPT":
            fault = f"has {'apparent coordinates' if epoch < 0 or system == 'GAPPT' else f'the equinox {epoch:g}'}"
        return Field(str(row["SOURCE"]).strip(), centre, pointing_among(centre, aimed), fault)

    def _read_windows(self, numbers: Array, offsets: Array) -> Array:
        """Fill `windows` by set-up, row of `offsets` and IF, and return each group's set-up."""
        header, (frequencies, step) = self._hdus[0].header, self._axis("FREQ")
        reference = header[f"CRVAL{self._axes['FREQ']}"]
        correlations = tuple(FITS_CODES.get(round(code), f"type {code}") for code in self._axis("STOKES")[0])
        tables = self._extensions("AIPS FQ")[:1]
        setups = [dict(zip(hdu.columns.names, row, strict=True)) for hdu in tables for row in hdu.data]
        if not setups and self._bands > 1:
            raise DataError(f"{self.path} has {self._bands} IFs but no AIPS FQ table to give their frequencies.")
        # VELREF tells what the velocities are against, and not the frequencies.
        frame = frame_of_system(str(header.get("SPECSYS", "TOPOCENT")))
        if frame is None:
            raise DataError(f"{self.path} has the unknown SPECSYS {header['SPECSYS']!r}. Mend its header.")
        self.windows = {}
        for number, setup in enumerate(setups or [{"IF FREQ": 0.0, "CH WIDTH": step}]):
            starts, widths, sides = (
                np.resize(setup.get(name, 1), self._bands) for name in ("IF FREQ", "CH WIDTH", "SIDEBAND")
            )
            # The header's step is the more precise where both describe the same channels.
            alone = self._bands == 1 and len(setups) < 2
            steps = np.where((widths == 0) | np.isclose(widths, step) | alone, step, widths)
            if len(frequencies) > 1 and ((sides < 0) & (steps > 0)).any():
                log.warning(
                    "%s marks a lower SIDEBAND with a positive channel width. Its channels are taken to rise.",
                    self.path,
                )
            for shifts in offsets:
                for band, own in enumerate(steps):
                    channels = reference + starts[band] + shifts[band] + (frequencies - reference) * (own / (step or 1))
                    self.windows[len(self.windows)] = Window(
                        number * self._bands + band, "", channels, np.full(len(channels), abs(own)), correlations, frame
                    )
        index_of = {int(setup["FRQSEL"]): index for index, setup in enumerate(setups)}
        return np.vectorize(index_of.__getitem__)(numbers) if len(setups) > 1 else np.zeros_like(numbers)

    def _scans(self, time: Array) -> Array:
        """From the index table; without one, a pause of five usual steps starts a scan."""
        for hdu in self._extensions("AIPS NX")[:1]:
            starts = np.asarray(hdu.data["START VIS"])
            if len(starts) and starts[0] == 1 and (np.diff(starts) > 0).all():
                return np.searchsorted(starts, np.arange(self._groups) + 1, side="right")
        stamps, index = np.unique(time, return_inverse=True)
        steps = np.diff(stamps)
        return np.cumsum([1, *(steps > 5 * np.median(steps) if len(steps) else [])])[index]


def _antenna_numbers(found: dict[str, Array]) -> tuple[Array, Array, Array]:
    """Both antennas and the subarray, each counted from one."""
    if "ANTENNA1" in found:
        subarray = found.get("SUBARRAY", np.ones_like(found["ANTENNA1"]))
        return found["ANTENNA1"].astype(int), found["ANTENNA2"].astype(int), subarray.astype(int)
    whole = found["BASELINE"].astype(int)
    first, second = np.where(whole > 65536, np.divmod(whole - 65536, 2048), np.divmod(whole, 256))
    return first, second, np.rint(100 * (found["BASELINE"] - whole)).astype(int) + 1
