"""Jones matrices that are the same in every direction, as the tables of an h5parm."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.solutions import SolutionTable, WindowSolutions
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError
from casapurify.io.solutions.h5parm import POINTING_CENTRE, Solset, Soltab

GAIN_TITLES = ("amplitude", "phase")
_POLARIZATIONS = {2: ["XX", "YY"], 4: ["XX", "XY", "YX", "YY"]}


def station_solset(times: Array, frequencies: Array, values: Array, observation: Observation) -> Solset:
    """`values` are (time, frequency, station, entry), with the diagonal or all four entries. NaN is flagged."""
    axes = {
        "time": times,
        "freq": frequencies,
        "ant": np.array([station.name for station in observation.stations]),
        "dir": np.array([POINTING_CENTRE]),
        "pol": np.array(_POLARIZATIONS[values.shape[-1]]),
    }
    return Solset(gain_soltabs(axes, values[:, :, :, None], {}), {POINTING_CENTRE: observation.pointing})


def gain_soltabs(axes: Mapping[str, Array], gains: Array, constants: Mapping[str, float]) -> list[Soltab]:
    parts = zip(GAIN_TITLES, (np.abs(gains), np.angle(gains)), strict=True)
    return [Soltab(title=title, axes=axes, values=values, constants=constants) for title, values in parts]


def gain_factors(soltab: Soltab, *axes: str) -> Array:
    """What an amplitude or a phase puts on the Jones matrices."""
    values = soltab.along(*axes)
    return np.exp(1j * values) if soltab.title == "phase" else values.astype(complex)


def station_tables(path: Path, soltabs: Sequence[Soltab]) -> list[SolutionTable]:
    """From the one nearest the correlator on."""
    factors = {soltab: gain_factors(soltab, "time", "freq", "ant", "pol") for soltab in soltabs}
    full = [soltab for soltab in soltabs if factors[soltab].shape[-1] == 4]
    tables = [_table("B", soltab, factors[soltab][..., [0, -1]]) for soltab in soltabs if soltab not in full]
    if full:
        if len(full) != 2 or factors[full[0]].shape != factors[full[1]].shape:
            raise DataError(f"The full Jones matrices of {path} need one amplitude and one phase, on the same grid.")
        values = factors[full[0]] * factors[full[1]]
        diagonal = values[..., [0, 3]]
        with np.errstate(all="ignore"):
            tables += [_table("B", full[0], diagonal), _table("D", full[0], values[..., 1:3] / diagonal)]
    return tables


def _table(letter: str, soltab: Soltab, values: Array) -> SolutionTable:
    times, frequencies, names = soltab.axis("time"), soltab.axis("freq"), soltab.axis("ant").tolist()
    window = WindowSolutions(
        spw=-1,
        frequencies=frequencies,
        widths=np.abs(np.gradient(frequencies)) if len(frequencies) > 1 else np.zeros(1),
        time=np.repeat(times, len(names)),
        station=np.tile(np.arange(len(names)), len(times)),
        values=values.swapaxes(1, 2).reshape(-1, len(frequencies), 2),
    )
    return SolutionTable(letter=letter, stations=names, windows=[window], is_stepped=True)
