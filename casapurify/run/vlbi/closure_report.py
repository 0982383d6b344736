"""The closure quantities beside the model's, and the misfit of each station in time."""

from dataclasses import replace

import numpy as np

from casapurify.calibration.closure import Intensity, Loops
from casapurify.core.arrays import Array
from casapurify.data.conditioning import averaged
from casapurify.data.stream import Stream
from casapurify.data.visibilities import Visibilities
from casapurify.io.plots.closures import ClosureReport

# The data are averaged over so many seconds, within each scan, so that single points say something.
_SECONDS = 300.0
_KINDS = {3: "phase", 4: "logamp"}


def closure_report(pairs: Stream[tuple[Visibilities, Array]], names: list[str]) -> ClosureReport:
    """From calibrated chunks and their model correlations."""

    def loops_of(pair: tuple[Visibilities, Array]) -> list[Loops]:
        chunk, model = (averaged(each, _SECONDS, is_last=True) for each in (pair[0], replace(pair[0], data=pair[1])))
        return list(Intensity(chunk, model.data).loops())

    parts = [_columns(loops, names) for found in pairs.collect(loops_of) for loops in found]
    closures = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} if parts else {}
    time, station, chi2, count = np.concatenate(pairs.collect(_station_sums), axis=1)
    slots, slot = np.unique([(time - time.min()) // _SECONDS, station], axis=1, return_inverse=True)
    sums = [np.bincount(slot.ravel(), values) for values in (time * count, chi2, count)]
    residuals = {
        "STATION": np.array(names)[slots[1].astype(int)],
        "TIME": sums[0] / sums[2],
        "CHI2": sums[1] / sums[2],
        "COUNT": sums[2].astype(int),
    }
    return ClosureReport(closures, residuals)


def _columns(loops: Loops, names: list[str]) -> dict[str, Array]:
    unit = np.degrees(1) if loops.are_triangles else 1.0
    return {
        "KIND": np.full(len(loops.data), _KINDS[loops.stations.shape[1]]),
        "LOOP": np.array(["-".join(names[station] for station in corners) for corners in loops.stations], str),
        "TIME": loops.time,
        "FREQ": loops.frequency,
        "VALUE": unit * loops.data,
        "E_VALUE": unit * np.sqrt(loops.variance, dtype=float),
        "MODEL_VALUE": unit * loops.model,
    }


def _station_sums(pair: tuple[Visibilities, Array]) -> Array:
    """(4, end of a row): its time, its station, and the χ² of its Stokes I with the number of terms."""
    chunk, intensity = pair[0], Intensity(*pair)
    chi2 = np.sum(intensity.weight * np.abs(intensity.data - intensity.model) ** 2, axis=1)
    count = 2 * np.count_nonzero(intensity.weight, axis=1)
    ends = [
        np.array([chunk.time, stations, chi2, count])[:, count > 0] for stations in (chunk.antenna1, chunk.antenna2)
    ]
    return np.hstack(ends)
