"""Writing visibilities as a Measurement Set."""

from pathlib import Path

import numpy as np
from casacore import tables

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.doppler import FREQUENCY_FRAMES
from casapurify.data.conditioning import joined
from casapurify.data.stokes import CASACORE_CODES
from casapurify.data.visibilities import Observation, Visibilities
from casapurify.io.tables import append_rows

_CODES = {name: code for code, name in CASACORE_CODES.items()}


def write_measurement_set(path: Path, observation: Observation, chunks: list[Visibilities], width: float) -> None:
    """Write a new MS, with one window for each set of frequencies.

    WEIGHT has the largest of a row's weights, and WEIGHT_SPECTRUM is added if they differ.
    `width` in Hz is used for a window of one channel.
    """
    chunks = joined(chunks)
    shapes = {(len(chunk.frequencies), len(chunk.correlations)) for chunk in chunks}
    layout = {"shape": list(shapes.pop())} if len(shapes) == 1 else {"ndim": 2}
    data_column = tables.makearrcoldesc("DATA", 0j, valuetype="complex", **layout)
    has_spectrum = any(((each.weights > 0) & (each.weights < each.weights.max(2)[..., None])).any() for each in chunks)
    spectrum_column = tables.makearrcoldesc("WEIGHT_SPECTRUM", 0.0, valuetype="float", **layout)
    tables.default_ms(str(path), tables.maketabdesc([data_column, *[spectrum_column] * has_spectrum])).close()
    times = np.unique(np.concatenate([chunk.time for chunk in chunks]))
    interval = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    for key, chunk in enumerate(chunks):
        _write_rows(path, key, chunk, interval, has_spectrum)
        _write_window(path, key, chunk, width)
    _write_array(path, observation, chunks[0].correlations, times)
    _write_field(path, observation.target, observation.centre)


def _write_rows(path: Path, key: int, chunk: Visibilities, interval: float, has_spectrum: bool) -> None:
    weight = chunk.weights.max(axis=2).T
    # A flagged row keeps a positive weight, so that its SIGMA is finite.
    weight = np.where(weight > 0, weight, weight.max())
    append_rows(
        path,
        len(chunk.uvw),
        UVW=chunk.uvw,
        DATA=chunk.data.transpose(1, 2, 0).copy(),
        FLAG=(chunk.weights == 0).transpose(1, 2, 0).copy(),
        WEIGHT=weight.copy(),
        SIGMA=(weight**-0.5).copy(),
        ANTENNA1=chunk.antenna1,
        ANTENNA2=chunk.antenna2,
        TIME=chunk.time,
        TIME_CENTROID=chunk.time,
        INTERVAL=interval,
        EXPOSURE=interval,
        SCAN_NUMBER=chunk.scan,
        DATA_DESC_ID=key,
        STATE_ID=-1,
        PROCESSOR_ID=-1,
        **({"WEIGHT_SPECTRUM": chunk.weights.transpose(1, 2, 0).copy()} if has_spectrum else {}),
    )


def _write_window(path: Path, key: int, chunk: Visibilities, width: float) -> None:
    frequencies = chunk.frequencies
    widths = (np.gradient(frequencies) if len(frequencies) > 1 else np.array([width]))[None]
    append_rows(
        path / "SPECTRAL_WINDOW",
        1,
        CHAN_FREQ=frequencies[None],
        CHAN_WIDTH=widths,
        EFFECTIVE_BW=np.abs(widths),
        RESOLUTION=np.abs(widths),
        NUM_CHAN=len(frequencies),
        REF_FREQUENCY=frequencies[:1],
        TOTAL_BANDWIDTH=np.abs(widths).sum(axis=1),
        MEAS_FREQ_REF=FREQUENCY_FRAMES.index("TOPO"),
        NET_SIDEBAND=1,
    )
    # Each correlation's two receptors: 0 for R or X, and 1 for L or Y. A Stokes parameter's one letter serves twice.
    receptors = [[int(hand in "LY") for hand in (name * 2)[:2]] for name in chunk.correlations]
    append_rows(
        path / "POLARIZATION",
        1,
        NUM_CORR=len(receptors),
        CORR_PRODUCT=np.array([receptors]),
        CORR_TYPE=np.array([[_CODES[name] for name in chunk.correlations]]),
    )
    append_rows(path / "DATA_DESCRIPTION", 1, SPECTRAL_WINDOW_ID=key, POLARIZATION_ID=key)


def _write_array(path: Path, observation: Observation, correlations: tuple[str, ...], times: Array) -> None:
    stations = observation.stations
    count = len(stations)
    names = [station.name for station in stations]
    append_rows(
        path / "ANTENNA",
        count,
        NAME=names,
        STATION=names,
        TYPE=["GROUND-BASED"] * count,
        MOUNT=[station.mount.upper() for station in stations],
        POSITION=np.array([station.position for station in stations]),
        DISH_DIAMETER=np.array([station.diameter for station in stations], float),
        OFFSET=np.zeros((count, 3)),
    )
    hands = ["X", "Y"] if correlations[0][0] in "XY" else ["R", "L"]
    append_rows(
        path / "FEED",
        count,
        ANTENNA_ID=np.arange(count),
        SPECTRAL_WINDOW_ID=-1,
        BEAM_ID=-1,
        NUM_RECEPTORS=2,
        TIME=float(times.mean()),
        INTERVAL=1e30,
        BEAM_OFFSET=np.zeros((count, 2, 2)),
        POSITION=np.zeros((count, 3)),
        POLARIZATION_TYPE={"shape": [count, 2], "array": hands * count},
        RECEPTOR_ANGLE=np.zeros((count, 2)),
        POL_RESPONSE=np.tile(np.eye(2, dtype=np.complex64), (count, 1, 1)),
    )
    append_rows(path / "OBSERVATION", 1, TELESCOPE_NAME=[observation.telescope], TIME_RANGE=times[None, [0, -1]])


def _write_field(path: Path, name: str, centre: Direction) -> None:
    columns = ["PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"]
    cells = np.array([[[centre.ra, centre.dec]]])
    append_rows(path / "FIELD", 1, NAME=[name], **dict.fromkeys(columns, cells))
    _set_frame(path / "FIELD", columns, centre.frame)
    _set_frame(path, ["UVW"], centre.frame)


def _set_frame(path: Path, columns: list[str], frame: str) -> None:
    with tables.table(str(path), readonly=False, ack=False) as table:
        for column in columns:
            table.putcolkeyword(column, "MEASINFO.Ref", frame)
