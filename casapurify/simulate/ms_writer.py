"""Writing visibilities as a Measurement Set."""

from pathlib import Path

import numpy as np
from casacore import tables

from casapurify.core.direction import Direction
from casapurify.data.conditioning import joined
from casapurify.data.stokes import CASACORE_CODES
from casapurify.data.visibilities import Observation, Visibilities

_CODES = {name: code for code, name in CASACORE_CODES.items()}
_TOPOCENTRIC = 5


def write_measurement_set(path: Path, observation: Observation, chunks: list[Visibilities], width: float) -> None:
    """One window for each set of frequencies. The channels of a row share the largest of their weights.

    `width` in Hz is used for a window of one channel.
    """
    chunks = joined(chunks)
    shapes = {(len(chunk.frequencies), len(chunk.correlations)) for chunk in chunks}
    shape = {"shape": list(shapes.pop())} if len(shapes) == 1 else {"ndim": 2}
    tables.default_ms(
        str(path), tables.maketabdesc(tables.makearrcoldesc("DATA", 0j, valuetype="complex", **shape))
    ).close()
    times = np.unique(np.concatenate([chunk.time for chunk in chunks]))
    interval = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    for key, chunk in enumerate(chunks):
        _write_rows(path, key, chunk, interval)
        _write_window(path, key, chunk, width)
    _write_array(path, observation, chunks[0].correlations, times)
    _write_field(path, observation.target, observation.centre)


def _append(path: Path, count: int, **columns: object) -> None:
    with tables.table(str(path), readonly=False, ack=False) as table:
        start = table.nrows()
        table.addrows(count)
        for name, values in columns.items():
            table.putcol(name, np.full(count, values) if isinstance(values, int | float) else values, start, count)


def _write_rows(path: Path, key: int, chunk: Visibilities, interval: float) -> None:
    weight = chunk.weights.max(axis=2).T
    weight = np.where(weight > 0, weight, weight.max())
    _append(
        path, len(chunk.uvw), UVW=chunk.uvw, DATA=chunk.data.transpose(1, 2, 0).copy(),
        FLAG=(chunk.weights == 0).transpose(1, 2, 0).copy(), WEIGHT=weight.copy(), SIGMA=(weight**-0.5).copy(),
        ANTENNA1=chunk.antenna1, ANTENNA2=chunk.antenna2, TIME=chunk.time, TIME_CENTROID=chunk.time,
        INTERVAL=interval, EXPOSURE=interval, SCAN_NUMBER=chunk.scan, DATA_DESC_ID=key, STATE_ID=-1, PROCESSOR_ID=-1,
    )  # fmt: skip


def _write_window(path: Path, key: int, chunk: Visibilities, width: float) -> None:
    frequencies = chunk.frequencies
    widths = (np.gradient(frequencies) if len(frequencies) > 1 else np.array([width]))[None]
    _append(
        path / "SPECTRAL_WINDOW", 1, CHAN_FREQ=frequencies[None], CHAN_WIDTH=widths, EFFECTIVE_BW=np.abs(widths),
        RESOLUTION=np.abs(widths), NUM_CHAN=len(frequencies), REF_FREQUENCY=frequencies[:1],
        TOTAL_BANDWIDTH=np.abs(widths).sum(axis=1), MEAS_FREQ_REF=_TOPOCENTRIC, NET_SIDEBAND=1,
    )  # fmt: skip
    receptors = [[int(hand in "LY") for hand in (name * 2)[:2]] for name in chunk.correlations]
    _append(
        path / "POLARIZATION", 1, NUM_CORR=len(receptors), CORR_PRODUCT=np.array([receptors]),
        CORR_TYPE=np.array([[_CODES[name] for name in chunk.correlations]]),
    )  # fmt: skip
    _append(path / "DATA_DESCRIPTION", 1, SPECTRAL_WINDOW_ID=key, POLARIZATION_ID=key)


def _write_array(path: Path, observation: Observation, correlations: tuple[str, ...], times: np.ndarray) -> None:
    stations, count = observation.stations, len(observation.stations)
    names = [station.name for station in stations]
    _append(
        path / "ANTENNA", count, NAME=names, STATION=names, TYPE=["GROUND-BASED"] * count,
        MOUNT=[station.mount.upper() for station in stations], POSITION=np.array([s.position for s in stations]),
        DISH_DIAMETER=np.array([station.diameter for station in stations], float), OFFSET=np.zeros((count, 3)),
    )  # fmt: skip
    hands = ["X", "Y"] if correlations[0][0] in "XY" else ["R", "L"]
    _append(
        path / "FEED", count, ANTENNA_ID=np.arange(count), SPECTRAL_WINDOW_ID=-1, BEAM_ID=-1, NUM_RECEPTORS=2,
        TIME=float(times.mean()), INTERVAL=1e30, BEAM_OFFSET=np.zeros((count, 2, 2)), POSITION=np.zeros((count, 3)),
        POLARIZATION_TYPE={"shape": [count, 2], "array": hands * count}, RECEPTOR_ANGLE=np.zeros((count, 2)),
        POL_RESPONSE=np.tile(np.eye(2, dtype=np.complex64), (count, 1, 1)),
    )  # fmt: skip
    _append(path / "OBSERVATION", 1, TELESCOPE_NAME=[observation.telescope], TIME_RANGE=times[None, [0, -1]])


def _write_field(path: Path, name: str, centre: Direction) -> None:
    columns = dict.fromkeys(("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"), np.array([[[centre.ra, centre.dec]]]))
    _append(path / "FIELD", 1, NAME=[name], **columns)
    for table_path, names in ((path / "FIELD", list(columns)), (path, ["UVW"])):
        with tables.table(str(table_path), readonly=False, ack=False) as table:
            for column in names:
                table.putcolkeyword(column, "MEASINFO.Ref", centre.frame)
