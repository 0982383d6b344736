"""CASA's calibration tables."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from casacore import tables

from casapurify.core.arrays import Array
from casapurify.data.solutions import SolutionTable, WindowSolutions
from casapurify.errors import DataError
from casapurify.io.observations.dataset import Dataset
from casapurify.io.tables import Table, append_rows, read_table, subtable

# CASA's own D-terms are of the first order, and `Dgen` are exact.
_LETTERS = {
    **dict.fromkeys(("G Jones", "T Jones"), "G"),
    **dict.fromkeys(("K Jones", "Kcross Jones"), "K"),
    "B Jones": "B",
    **dict.fromkeys(("D Jones", "Df Jones", "Dgen Jones", "Dfgen Jones"), "D"),
    **dict.fromkeys(("X Jones", "Xf Jones"), "X"),
}
_WRITTEN_KINDS = {"G": "G Jones", "K": "K Jones", "B": "B Jones", "D": "Dfgen Jones", "X": "Xf Jones"}
_FEED_FRAME = "CASAPURIFY_FEED_FRAME"
_NANOSECOND = 1e-9
_ID_COLUMNS = ("FIELD_ID", "SPECTRAL_WINDOW_ID", "ANTENNA1", "ANTENNA2", "SCAN_NUMBER", "OBSERVATION_ID")


def read_casa_table(path: Path) -> SolutionTable:
    with read_table(path) as table:
        if table.info()["type"] != "Calibration":
            raise DataError(f"gaintable has {path}, which is a CASA table but holds no calibration. Leave it out.")
        kind = table.info()["subType"].strip()
        letter = next((letter for name, letter in _LETTERS.items() if name.lower() == kind.lower()), None)
        if letter is None or not {"CPARAM", "FPARAM"} & set(table.colnames()):
            raise DataError(
                f"{path} is of the kind {kind!r}, and gaintable takes only {', '.join(_LETTERS)}. Apply it with CASA's "
                "applycal, and image the corrected data."
            )
        if not table.nrows():
            raise DataError(f"{path} has no solutions. Leave it out of gaintable.")
        with subtable(table, "ANTENNA") as antennas:
            names = antennas.getcol("NAME")
        return SolutionTable(
            letter=letter,
            stations=names,
            windows=[
                _read_window(table, spw, letter) for spw in np.unique(table.getcol("SPECTRAL_WINDOW_ID")).tolist()
            ],
            in_feed_frame=_FEED_FRAME in table.keywordnames(),
            is_first_order=letter == "D" and "gen" not in kind,
        )


def _read_window(table: Table, spw: int, letter: str) -> WindowSolutions:
    with subtable(table, "SPECTRAL_WINDOW") as spectra:
        frequencies, widths = (spectra.getcell(name, spw) for name in ("CHAN_FREQ", "CHAN_WIDTH"))
        if letter == "K" and "CASA_Version" not in table.keywordnames():
            frequencies = np.array([spectra.getcell("REF_FREQUENCY", spw)])
    with table.selectrows(np.flatnonzero(table.getcol("SPECTRAL_WINDOW_ID") == spw)) as rows:
        values = rows.getcol("FPARAM").astype(float) * _NANOSECOND if letter == "K" else rows.getcol("CPARAM")
        values = np.where(rows.getcol("FLAG"), np.nan, values)
        if values.shape[2] == 1:
            values = np.concatenate([values, np.ones_like(values) if letter == "X" else values], axis=2)
        return WindowSolutions(
            spw=spw,
            frequencies=frequencies,
            widths=np.abs(widths),
            time=rows.getcol("TIME"),
            station=rows.getcol("ANTENNA1"),
            values=values,
        )


def write_casa_table(path: Path, solutions: SolutionTable, dataset: Dataset) -> None:
    """Antennas, fields and windows have the numbers that they have in the `dataset`'s first file."""
    is_delay = solutions.letter == "K"
    parameter, kind = "FPARAM" if is_delay else "CPARAM", _WRITTEN_KINDS[solutions.letter]
    cell_types = {parameter: "float" if is_delay else "complex", "FLAG": "boolean"}
    cell_types |= dict.fromkeys(("PARAMERR", "SNR", "WEIGHT"), "float")
    epoch = {"QuantumUnits": ["s"], "MEASINFO": {"type": "epoch", "Ref": "UTC"}}
    columns = [
        tables.makescacoldesc("TIME", 0.0, keywords=epoch),
        tables.makescacoldesc("INTERVAL", 0.0, keywords={"QuantumUnits": ["s"]}),
        *(tables.makescacoldesc(name, 0) for name in _ID_COLUMNS),
        *(tables.makearrcoldesc(name, 0, valuetype=cell_type) for name, cell_type in cell_types.items()),
    ]
    first = dataset.pieces[0]
    with tables.table(str(path), tables.maketabdesc(columns), ack=False) as table:
        table.putinfo({"type": "Calibration", "subType": kind, "readme": ""})
        keywords = {"ParType": "Float" if is_delay else "Complex", "VisCal": kind, "PolBasis": "unknown"}
        # Without a version, CASA takes a delay's phase as zero at another frequency.
        table.putkeywords({**keywords, "MSName": first.source.path.name, "CASA_Version": "6.7.0-0"})
        if solutions.in_feed_frame:
            table.putkeyword(_FEED_FRAME, True)
        for name in ("OBSERVATION", "ANTENNA", "FIELD", "SPECTRAL_WINDOW", "HISTORY"):
            with tables.default_ms_subtable(name, str(path / name)) as made:
                table.putkeyword(name, made)
    for window in solutions.windows:
        values = window.values[..., : 1 if solutions.letter == "X" else 2]
        ones = np.ones(values.shape, np.float32)
        append_rows(
            path,
            len(window.time),
            TIME=window.time,
            FIELD_ID=first.field_key,
            SPECTRAL_WINDOW_ID=window.spw,
            ANTENNA1=window.station,
            ANTENNA2=-1,
            SCAN_NUMBER=-1,
            FLAG=np.zeros(values.shape, bool),
            PARAMERR=0 * ones,
            SNR=ones,
            WEIGHT=ones,
            **{parameter: np.ascontiguousarray(values / _NANOSECOND if is_delay else values)},
        )
    _write_subtables(path, solutions.windows, dataset)


def _write_subtables(path: Path, windows: Sequence[WindowSolutions], dataset: Dataset) -> None:
    file, stations = dataset.pieces[0].source, dataset.observation.stations
    times = np.concatenate([window.time for window in windows])
    span = np.array([[times.min(), times.max()]])
    append_rows(path / "OBSERVATION", 1, TELESCOPE_NAME=[file.telescope], TIME_RANGE=span)
    append_rows(
        path / "ANTENNA",
        len(stations),
        NAME=[station.name for station in stations],
        STATION=[station.pad for station in stations],
        MOUNT=[station.mount.upper() for station in stations],
        POSITION=np.array([station.position for station in stations], float),
        DISH_DIAMETER=np.array([station.diameter for station in stations], float),
    )
    centres = np.array([[[field.centre.ra, field.centre.dec]] for field in file.fields])
    directions = dict.fromkeys(("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"), centres)
    append_rows(path / "FIELD", len(centres), NAME=[field.name for field in file.fields], **directions)

    channels = {window.spw: (window.frequencies, window.widths) for window in file.windows.values()}
    channels |= {window.spw: (window.frequencies, window.widths) for window in windows}
    for spw in range(max(channels) + 1):
        frequencies, widths = channels.get(spw, (np.zeros(1), np.zeros(1)))
        by_channel: dict[str, Array] = dict.fromkeys(("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"), widths[None])
        append_rows(
            path / "SPECTRAL_WINDOW",
            1,
            CHAN_FREQ=np.array([frequencies]),
            NUM_CHAN=len(frequencies),
            REF_FREQUENCY=float(frequencies[0]),
            TOTAL_BANDWIDTH=float(widths.sum()),
            **by_channel,
        )
