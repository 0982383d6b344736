"""The h5parm files of DP3 and LoSoTo."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.solutions import SolutionTable, WindowSolutions
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError

_AXES = ("time", "freq", "ant", "dir", "pol")
_POLARIZATIONS = {2: ["XX", "YY"], 4: ["XX", "XY", "YX", "YY"]}
_DIRECTION = "[POINTING]"


@dataclass(frozen=True, eq=False)
class JonesGrid:
    """`values` are (time, frequency, station, entry), with the diagonal or all four entries. NaN is flagged."""

    times: Array
    frequencies: Array
    values: Array


def write_h5parm(path: Path, grid: JonesGrid, observation: Observation) -> None:
    names = _terminated([station.name for station in observation.stations])
    positions = [station.position for station in observation.stations]
    polarizations = _terminated(_POLARIZATIONS[grid.values.shape[-1]])
    axes = grid.times, grid.frequencies, names, _terminated([_DIRECTION]), polarizations
    values = grid.values[:, :, :, None]
    with h5py.File(path, "w") as file:
        solset = file.create_group("sol000")
        solset.attrs["h5parm_version"] = np.bytes_("1.0")
        antenna_type = [("name", f"S{max(names.itemsize, 16)}"), ("position", "f4", 3)]
        solset["antenna"] = np.array(list(zip(names, positions, strict=True)), antenna_type)
        centre = observation.pointing.to("J2000")
        solset["source"] = np.array([(_DIRECTION, (centre.ra, centre.dec))], [("name", "S128"), ("dir", "f4", 2)])
        for title, part in (("amplitude", np.abs), ("phase", np.angle)):
            soltab = solset.create_group(f"{title}000")
            soltab.attrs["TITLE"] = np.bytes_(title)
            for name, axis in zip(_AXES, axes, strict=True):
                soltab[name] = axis
            for name, array in (("val", part(values).astype(float)), ("weight", np.isfinite(values).astype("f2"))):
                soltab.create_dataset(name, data=array).attrs["AXES"] = np.bytes_(",".join(_AXES))


def _terminated(texts: list[str]) -> Array:
    """DP3 loses the last letter of a text that fills its cell."""
    cells = np.array([text.encode() for text in texts])
    return cells.astype(f"S{cells.itemsize + 1}")


def read_h5parm(path: Path) -> list[SolutionTable]:
    """From the one nearest the correlator on."""
    try:
        with h5py.File(path, "r") as file:
            solsets = [group for group in file.values() if isinstance(group, h5py.Group)]
            if len(solsets) != 1:
                raise DataError(
                    f"{path} has {len(solsets)} solution sets, and gaintable takes one. Split it with LoSoTo."
                )
            soltabs = [_read_soltab(path, group) for group in solsets[0].values() if isinstance(group, h5py.Group)]
    except (OSError, KeyError, ValueError) as error:
        raise DataError(f"Cannot read {path} as an h5parm: {error}. Give a CASA table or an h5parm.") from error
    full = [grid for _, grid in soltabs if grid.values.shape[-1] == 4]
    tables = [_table("B", names, grid, grid.values[..., [0, -1]]) for names, grid in soltabs if grid not in full]
    if full:
        if len(full) != 2 or full[0].values.shape != full[1].values.shape:
            raise DataError(f"The full Jones matrices of {path} need one amplitude and one phase, on the same grid.")
        names = next(names for names, grid in soltabs if grid is full[0])
        values = full[0].values * full[1].values
        diagonal = values[..., [0, 3]]
        with np.errstate(all="ignore"):
            tables += [_table("B", names, full[0], diagonal), _table("D", names, full[0], values[..., 1:3] / diagonal)]
    if not tables:
        raise DataError(f"{path} has no solutions. Leave it out of gaintable.")
    return tables


def _read_soltab(path: Path, soltab: Any) -> tuple[list[str], JonesGrid]:
    """Its stations, and its factor on the Jones matrices."""
    title = str(np.array(soltab.attrs["TITLE"], str))
    if title not in ("amplitude", "phase"):
        raise DataError(
            f"{path} has solutions of the kind {title!r}, and gaintable takes only amplitude and phase. Apply it with "
            "DP3's applycal, and image the corrected data."
        )
    stored = str(np.array(soltab["val"].attrs["AXES"], str)).split(",")
    values = np.where(soltab["weight"][()] > 0, soltab["val"][()], np.nan)
    values = values.transpose([stored.index(name) for name in _AXES if name in stored])
    values = np.expand_dims(values, [axis for axis, name in enumerate(_AXES) if name not in stored])
    if values.shape[3] > 1:
        raise DataError(f"{path} has solutions for {values.shape[3]} directions, and gaintable takes one. Select it.")
    times, frequencies = (soltab[name][()] if name in stored else np.zeros(1) for name in _AXES[:2])
    factors = np.exp(1j * values) if title == "phase" else values.astype(complex)
    return [name.decode() for name in soltab["ant"][()]], JonesGrid(times, frequencies, factors[:, :, :, 0])


def _table(letter: str, names: list[str], grid: JonesGrid, values: Array) -> SolutionTable:
    frequencies = grid.frequencies
    window = WindowSolutions(
        spw=-1,
        frequencies=frequencies,
        widths=np.abs(np.gradient(frequencies)) if len(frequencies) > 1 else np.zeros(1),
        time=np.repeat(grid.times, len(names)),
        station=np.tile(np.arange(len(names)), len(grid.times)),
        values=values.swapaxes(1, 2).reshape(-1, len(frequencies), 2),
    )
    return SolutionTable(letter=letter, stations=names, windows=[window], is_stepped=True)
