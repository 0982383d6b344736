"""What a Measurement Set's subtables say of its windows, fields and stations."""

from pathlib import Path
from typing import Any

import numpy as np

from casapurify.core.direction import FRAMES, Direction
from casapurify.core.doppler import FREQUENCY_FRAMES
from casapurify.core.units import ANGLE, FREQUENCY, Units, unit_size
from casapurify.data.stokes import CASACORE_CODES, CIRCULAR, hands_of, to_circular
from casapurify.data.visibilities import Station
from casapurify.errors import DataError
from casapurify.io.observations.source import Field, Window, pointing_among
from casapurify.io.tables import Table, subtable

_DIRECTION_CODES = {0: "J2000", 4: "B1950", 5: "B1950", 8: "GALACTIC", 21: "ICRS"}
VIRTUAL_MODEL = "definedmodel_field_"


def strings(table: Table, name: str, column: str) -> list[str]:
    if name not in table.keywordnames():
        return []
    with subtable(table, name) as sub:
        return list(sub.getcol(column)) if sub.nrows() else []


def unit_of(table: Table, column: str, units: Units) -> float:
    name = next(iter(table.getcolkeywords(column).get("QuantumUnits", [])), "")
    if (size := unit_size(name, units) if name else 1.0) is None:
        raise DataError(
            f"{column} of {table.name()} is in the unknown unit {name!r}. Convert it to "
            f"{next(own for own in units if units[own] == 1)}."
        )
    return size


def windows(table: Table) -> dict[int, Window]:
    found = {}
    with (
        subtable(table, "DATA_DESCRIPTION") as descriptions,
        subtable(table, "SPECTRAL_WINDOW") as spectra,
        subtable(table, "POLARIZATION") as polarizations,
    ):
        hertz = [unit_of(spectra, name, FREQUENCY) for name in ("CHAN_FREQ", "CHAN_WIDTH")]
        for key in range(descriptions.nrows()):
            spw = descriptions.getcell("SPECTRAL_WINDOW_ID", key)
            frequencies = _cell(spectra, "CHAN_FREQ", spw)
            codes = _cell(polarizations, "CORR_TYPE", descriptions.getcell("POLARIZATION_ID", key))
            if frequencies is None or codes is None:
                continue
            frame = spectra.getcell("MEAS_FREQ_REF", spw)
            stored = tuple(CASACORE_CODES.get(code, f"type {code}") for code in np.asarray(codes))
            mixing = to_circular(stored)
            found[key] = Window(
                spw,
                str(_cell(spectra, "NAME", spw, "")),
                np.asarray(frequencies, float) * hertz[0],
                np.abs(np.asarray(_cell(spectra, "CHAN_WIDTH", spw, np.zeros_like(frequencies)))) * hertz[1],
                stored if mixing is None else CIRCULAR,
                FREQUENCY_FRAMES[frame] if 0 <= frame < len(FREQUENCY_FRAMES) else "TOPO",
                mixing,
            )
    return found


def fields(table: Table) -> list[Field]:
    baselines = table.getcolkeywords("UVW").get("MEASINFO", {}).get("Ref", "ITRF").removesuffix("_VLA")
    with subtable(table, "FIELD") as sub:
        return [_field(sub, row, baselines) for row in range(sub.nrows())]


def _field(sub: Table, row: int, baselines: str) -> Field:
    name, centre = sub.getcell("NAME", row), _direction(sub, "PHASE_DIR", row)
    ephemeris = _cell(sub, "EPHEMERIS_ID", row, -1)
    fault = ""
    if ephemeris != -1 and (
        any(Path(sub.name()).glob(f"EPHEM{ephemeris}_*")) or any("EPHEM" in key for key in sub.keywordnames())
    ):
        fault = "follows an ephemeris"
    elif centre.frame not in FRAMES or not np.isfinite([centre.ra, centre.dec]).all():
        fault = f"has its centre in {centre.frame}, and not at a fixed place in {', '.join(FRAMES)}"
    elif np.any(sub.getcell("PHASE_DIR", row).ravel()[2:]):
        fault = "moves, by the polynomial in its PHASE_DIR"
    elif baselines not in (*FRAMES, "ITRF"):
        fault = f"has its UVW in {baselines}"
    if fault:
        return Field(name, centre, centre, fault)
    # Most writers say ITRF for uvw that follow the centre's frame. J2000 and ICRS share their north.
    if baselines != "ITRF" and {baselines, centre.frame} != {"J2000", "ICRS"}:
        centre = centre.to(baselines)
    return Field(
        name, centre, pointing_among(centre, *(_direction(sub, own, row) for own in ("REFERENCE_DIR", "DELAY_DIR")))
    )


def _direction(sub: Table, column: str, row: int) -> Direction:
    if (cell := _cell(sub, column, row)) is None:
        return Direction(np.nan, np.nan)
    info = sub.getcolkeywords(column).get("MEASINFO", {})
    frame = info.get("Ref", "J2000")
    if "VarRefCol" in info:
        codes = dict(zip(info.get("TabRefCodes", []), info.get("TabRefTypes", []), strict=True)) or _DIRECTION_CODES
        code = sub.getcell(info["VarRefCol"], row)
        frame = code if isinstance(code, str) else codes.get(code, f"code {code}")
    # Writers that set the frame of PHASE_DIR alone copy its numbers to the other columns.
    if column != "PHASE_DIR" and np.array_equal(cell, sub.getcell("PHASE_DIR", row)):
        return _direction(sub, "PHASE_DIR", row)
    ra, dec = np.ravel(np.asarray(cell))[:2] * unit_of(sub, column, ANGLE)
    return Direction(float(ra), float(dec), frame.removesuffix("_VLA"))


def _feeds(table: Table) -> dict[int, tuple[str, float]]:
    """By antenna: the hands of its feed, and the angle of the first."""
    found: dict[int, tuple[str, float]] = {}
    if _has(table, "FEED"):
        with subtable(table, "FEED") as sub:
            for row in range(sub.nrows()):
                if (antenna := sub.getcell("ANTENNA_ID", row)) not in found:
                    hands, angles = (
                        list(_cell(sub, "POLARIZATION_TYPE", row, "?")),
                        _cell(sub, "RECEPTOR_ANGLE", row, [0]),
                    )
                    first = hands.index("X") if "X" in hands[: len(angles)] else 0
                    found[antenna] = hands_of(own or "?" for own in hands), float(angles[first])
    return found


def stations(table: Table) -> list[Station]:
    feeds = _feeds(table)
    with subtable(table, "ANTENNA") as sub:
        return [
            Station(
                sub.getcell("NAME", row) or sub.getcell("STATION", row) or str(row),
                tuple(sub.getcell("POSITION", row)),
                sub.getcell("MOUNT", row).lower(),
                sub.getcell("DISH_DIAMETER", row),
                sub.getcell("STATION", row),
                *feeds.get(row, ("", 0.0)),
            )
            for row in range(sub.nrows())
        ]


def rest_frequencies(table: Table) -> dict[tuple[int, int], float]:
    """By field and spectral window, where −1 is any window."""
    if not _has(table, "SOURCE"):
        return {}
    found: dict[tuple[int, int], float] = {}
    with subtable(table, "SOURCE") as sources, subtable(table, "FIELD") as sub:
        numbers = sub.getcol("SOURCE_ID")
        for row in range(sources.nrows()):
            lines = np.ravel(np.asarray(_cell(sources, "REST_FREQUENCY", row, [])))
            if len(lines) and lines[0] > 0:
                line = float(lines[0]) * unit_of(sources, "REST_FREQUENCY", FREQUENCY)
                for field in np.flatnonzero(numbers == sources.getcell("SOURCE_ID", row)):
                    found.setdefault((int(field), sources.getcell("SPECTRAL_WINDOW_ID", row)), line)
    return found


def virtual_models(table: Table) -> dict[int, str]:
    """For each field that has one, the table that holds its keyword."""

    def named(own: Table) -> dict[int, str]:
        keys = (key for key in own.keywordnames() if key.startswith(VIRTUAL_MODEL))
        return {int(key.removeprefix(VIRTUAL_MODEL)): own.name() for key in keys}

    if not _has(table, "SOURCE"):
        return named(table)
    with subtable(table, "SOURCE") as sources:
        return named(table) | named(sources)


def refuse_frequency_offsets(table: Table) -> None:
    if _has(table, "FREQ_OFFSET"):
        with subtable(table, "FREQ_OFFSET") as sub:
            if sub.nrows() and sub.getcol("OFFSET").any():
                raise DataError(
                    f"{table.name()} shifts the frequencies of its baselines with a FREQ_OFFSET table. Regrid it first."
                )


def _has(table: Table, name: str) -> bool:
    return (
        name in table.keywordnames() and Path(str(table.getkeyword(name)).removeprefix("Table: "), "table.dat").exists()
    )


def _cell(table: Table, column: str, row: int, default: object = None) -> Any:
    """Unused subtable rows often have undefined cells."""
    there = column in table.colnames() and 0 <= row < table.nrows() and table.iscelldefined(column, row)
    return table.getcell(column, row) if there else default
