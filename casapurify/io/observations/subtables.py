"""What a Measurement Set's subtables say of its windows, fields and stations. `main` is always the main table."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from casapurify.core.direction import FRAMES, Direction
from casapurify.core.doppler import FREQUENCY_FRAMES
from casapurify.core.units import ANGLE, FREQUENCY, Units, unit_size
from casapurify.data.stokes import CASACORE_CODES, CIRCULAR, hands_of, to_circular
from casapurify.data.visibilities import Station
from casapurify.errors import DataError
from casapurify.io.observations.source import Field, SpectralWindow, pointing_among
from casapurify.io.tables import Table, has_subtable, subtable

log = logging.getLogger(__name__)

# In radians. Smaller offsets are a feed's squint.
_LEAST_BEAM_OFFSET = np.radians(0.1)
# casacore's numbers for the frames, which hold where a table does not list any.
_DIRECTION_CODES = {0: "J2000", 4: "B1950", 5: "B1950", 8: "GALACTIC", 21: "ICRS"}
# With a field's number after it, this keyword marks a model that CASA computes in place of reading MODEL_DATA.
VIRTUAL_MODEL = "definedmodel_field_"


def strings(main: Table, name: str, column: str) -> list[str]:
    """Read a column of text from a subtable that may be absent or empty."""
    if name not in main.keywordnames():
        return []
    with subtable(main, name) as table:
        return list(table.getcol(column)) if table.nrows() else []


def unit_of(table: Table, column: str, units: Units) -> float:
    """Return the size of a column's unit, in the base unit of `units`. A column that names none is in that unit."""
    names = table.getcolkeywords(column).get("QuantumUnits", [])
    if not len(names) or not names[0]:
        return 1.0
    size = unit_size(names[0], units)
    if size is None:
        base_unit = next(name for name in units if units[name] == 1)
        raise DataError(f"{column} of {table.name()} is in the unknown unit {names[0]!r}. Convert it to {base_unit}.")
    return size


def windows(main: Table) -> dict[int, SpectralWindow]:
    """Read the windows by DATA_DESC_ID, without those whose channels or correlations are undefined."""
    found = {}
    with (
        subtable(main, "DATA_DESCRIPTION") as descriptions,
        subtable(main, "SPECTRAL_WINDOW") as spectra,
        subtable(main, "POLARIZATION") as polarizations,
    ):
        frequency_unit = unit_of(spectra, "CHAN_FREQ", FREQUENCY)
        width_unit = unit_of(spectra, "CHAN_WIDTH", FREQUENCY)
        for key in range(descriptions.nrows()):
            spw = descriptions.getcell("SPECTRAL_WINDOW_ID", key)
            frequencies = _cell(spectra, "CHAN_FREQ", spw)
            codes = _cell(polarizations, "CORR_TYPE", descriptions.getcell("POLARIZATION_ID", key))
            if frequencies is None or codes is None:
                continue
            widths = _cell(spectra, "CHAN_WIDTH", spw, default=np.zeros_like(frequencies))
            frame_code = spectra.getcell("MEAS_FREQ_REF", spw)
            stored = tuple(CASACORE_CODES.get(code, f"type {code}") for code in np.asarray(codes))
            mixing = to_circular(stored)
            found[key] = SpectralWindow(
                spw=spw,
                name=str(_cell(spectra, "NAME", spw, default="")),
                frequencies=np.asarray(frequencies, float) * frequency_unit,
                widths=np.abs(widths) * width_unit,
                correlations=stored if mixing is None else CIRCULAR,
                frame=FREQUENCY_FRAMES[frame_code] if 0 <= frame_code < len(FREQUENCY_FRAMES) else "TOPO",
                mixing=mixing,
            )
    return found


def fields(main: Table) -> list[Field]:
    uvw_frame = main.getcolkeywords("UVW").get("MEASINFO", {}).get("Ref", "ITRF").removesuffix("_VLA")
    with subtable(main, "FIELD") as table:
        return [_field(table, row, uvw_frame) for row in range(table.nrows())]


def _field(table: Table, row: int, uvw_frame: str) -> Field:
    name = table.getcell("NAME", row)
    centre = _direction(table, "PHASE_DIR", row)
    fault = _fault(table, row, centre, uvw_frame)
    if fault:
        return Field(name, centre, pointing=centre, fault=fault)
    # Most writers say ITRF for uvw that follow the centre's frame. J2000 and ICRS share their north.
    if uvw_frame != "ITRF" and {uvw_frame, centre.frame} != {"J2000", "ICRS"}:
        centre = centre.to(uvw_frame)
    pointing = pointing_among(centre, _direction(table, "REFERENCE_DIR", row), _direction(table, "DELAY_DIR", row))
    return Field(name, centre, pointing)


def _fault(table: Table, row: int, centre: Direction, uvw_frame: str) -> str:
    """Say why a field cannot be imaged, or return '' if it can."""
    if _follows_ephemeris(table, row):
        return "follows an ephemeris"
    if centre.frame not in FRAMES or not np.isfinite([centre.ra, centre.dec]).all():
        return f"has its centre in {centre.frame}, and not at a fixed place in {', '.join(FRAMES)}"
    if np.any(table.getcell("PHASE_DIR", row).ravel()[2:]):
        return "moves, by the polynomial in its PHASE_DIR"
    if uvw_frame not in (*FRAMES, "ITRF"):
        return f"has its UVW in {uvw_frame}"
    return ""


def _follows_ephemeris(table: Table, row: int) -> bool:
    """Some writers leave an EPHEMERIS_ID that leads nowhere, so the ephemeris itself must be there too."""
    number = _cell(table, "EPHEMERIS_ID", row, default=-1)
    if number == -1:
        return False
    return any(Path(table.name()).glob(f"EPHEM{number}_*")) or any("EPHEM" in key for key in table.keywordnames())


def _direction(table: Table, column: str, row: int) -> Direction:
    """Read a direction from the FIELD table. An undefined one is NaN."""
    cell = _cell(table, column, row)
    if cell is None:
        return Direction(np.nan, np.nan)
    # Writers that set the frame of PHASE_DIR alone copy its numbers to the other columns.
    if column != "PHASE_DIR" and np.array_equal(cell, table.getcell("PHASE_DIR", row)):
        return _direction(table, "PHASE_DIR", row)
    ra, dec = np.ravel(cell)[:2] * unit_of(table, column, ANGLE)
    return Direction(float(ra), float(dec), _frame(table, column, row).removesuffix("_VLA"))


def _frame(table: Table, column: str, row: int) -> str:
    """A column of directions has one frame, or names another column that gives the frame of each row."""
    info = table.getcolkeywords(column).get("MEASINFO", {})
    if "VarRefCol" not in info:
        return info.get("Ref", "J2000")
    code = table.getcell(info["VarRefCol"], row)
    if isinstance(code, str):
        return code
    listed = dict(zip(info.get("TabRefCodes", []), info.get("TabRefTypes", []), strict=True))
    return (listed or _DIRECTION_CODES).get(code, f"code {code}")


def stations(main: Table) -> list[Station]:
    feeds = _feeds(main)
    found = []
    with subtable(main, "ANTENNA") as table:
        for row in range(table.nrows()):
            pad = table.getcell("STATION", row)
            hands, feed_angle = feeds.get(row, ("", 0.0))
            station = Station(
                name=table.getcell("NAME", row) or pad or str(row),
                position=tuple(table.getcell("POSITION", row)),
                mount=table.getcell("MOUNT", row).lower(),
                diameter=table.getcell("DISH_DIAMETER", row),
                pad=pad,
                hands=hands,
                feed_angle=feed_angle,
            )
            found.append(station)
    return found


def _feeds(main: Table) -> dict[int, tuple[str, float]]:
    """Read for each antenna the hands of its first feed, and the angle of that feed's X or else first receptor.

    Each receiver has rows of its own. Those of the window that the first row of data is in are preferred.
    """
    if not has_subtable(main, "FEED"):
        return {}
    found: dict[int, tuple[str, float]] = {}
    with subtable(main, "DATA_DESCRIPTION") as descriptions:
        spw = _cell(descriptions, "SPECTRAL_WINDOW_ID", _cell(main, "DATA_DESC_ID", 0, default=-1))
    with subtable(main, "FEED") as table:
        is_of_another = [table.getcell("SPECTRAL_WINDOW_ID", row) not in (-1, spw) for row in range(table.nrows())]
        for row in np.argsort(is_of_another, kind="stable").tolist():
            antenna = table.getcell("ANTENNA_ID", row)
            if antenna in found:
                continue
            receptors = [name or "?" for name in _cell(table, "POLARIZATION_TYPE", row, default=["?"])]
            angles = _cell(table, "RECEPTOR_ANGLE", row, default=[0])
            first = receptors.index("X") if "X" in receptors[: len(angles)] else 0
            found[antenna] = (hands_of(receptors), float(angles[first]))
    return found


def rest_frequencies(main: Table) -> dict[tuple[int, int], float]:
    """Read the first line's rest frequency in Hz by field and spw, where an spw of −1 stands for any."""
    if not has_subtable(main, "SOURCE"):
        return {}
    found: dict[tuple[int, int], float] = {}
    with subtable(main, "SOURCE") as sources, subtable(main, "FIELD") as field_table:
        source_of_field = field_table.getcol("SOURCE_ID")
        for row in range(sources.nrows()):
            lines = np.ravel(_cell(sources, "REST_FREQUENCY", row, default=[]))
            if len(lines) and lines[0] > 0:
                frequency = float(lines[0]) * unit_of(sources, "REST_FREQUENCY", FREQUENCY)
                spw = sources.getcell("SPECTRAL_WINDOW_ID", row)
                for field in np.flatnonzero(source_of_field == sources.getcell("SOURCE_ID", row)):
                    found.setdefault((int(field), spw), frequency)
    return found


def virtual_models(main: Table) -> dict[int, str]:
    """Return, for each field that has a virtual model, the path of the table that holds its keyword."""
    found = _virtual_models_in(main)
    if has_subtable(main, "SOURCE"):
        with subtable(main, "SOURCE") as sources:
            found |= _virtual_models_in(sources)
    return found


def _virtual_models_in(table: Table) -> dict[int, str]:
    keywords = [keyword for keyword in table.keywordnames() if keyword.startswith(VIRTUAL_MODEL)]
    return {int(keyword.removeprefix(VIRTUAL_MODEL)): table.name() for keyword in keywords}


def refuse_frequency_offsets(main: Table) -> None:
    if not has_subtable(main, "FREQ_OFFSET"):
        return
    with subtable(main, "FREQ_OFFSET") as table:
        if table.nrows() and table.getcol("OFFSET").any():
            raise DataError(
                f"{main.name()} shifts the frequencies of its baselines with a FREQ_OFFSET table. Regrid it first."
            )


def warn_of_beam_offsets(main: Table) -> None:
    """ASKAP and other arrays with several beams keep each one's place here, and not in FIELD."""
    if not has_subtable(main, "FEED"):
        return
    with subtable(main, "FEED") as table:
        offsets = [np.abs(_cell(table, "BEAM_OFFSET", row, default=0)).max(initial=0) for row in range(table.nrows())]
    if max(offsets, default=0) > _LEAST_BEAM_OFFSET:
        log.warning(
            "The FEED table of %s has a BEAM_OFFSET of up to %.2g°, which is not applied. If the data were phased to "
            "the beam, positions are out by that offset: write the beam's direction into FIELD first.",
            main.name(),
            np.degrees(max(offsets)),
        )


def _cell(table: Table, column: str, row: int, default: object = None) -> Any:
    """Read a cell that may be missing. The unused rows of a subtable often have undefined cells."""
    is_there = column in table.colnames() and 0 <= row < table.nrows() and table.iscelldefined(column, row)
    return table.getcell(column, row) if is_there else default
