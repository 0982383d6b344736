"""The h5parm files of DP3 and LoSoTo."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError

POINTING_CENTRE = "[POINTING]"


@dataclass(frozen=True, eq=False, kw_only=True)
class Soltab:
    """One table of solutions. `axes` are those of the `values` in their order, and NaN is flagged."""

    title: str
    axes: Mapping[str, Array]
    values: Array
    constants: Mapping[str, Any] = field(default_factory=dict)
    """Its attributes."""

    def along(self, *names: str) -> Array:
        """The values with these axes. One that the table lacks has a single entry."""
        stored = list(self.axes)
        if others := [name for name in stored if name not in names and len(self.axes[name]) > 1]:
            raise DataError(
                f"The {self.title} solutions of gaintable cannot vary along {others[0]!r}. Select one entry."
            )
        order = [stored.index(name) for name in names if name in stored]
        values = np.moveaxis(self.values, order, range(len(order)))
        return values.reshape([len(self.axis(name)) for name in names])

    def axis(self, name: str) -> Array:
        return self.axes.get(name, np.zeros(1))


@dataclass(frozen=True, eq=False)
class Solset:
    """`directions` are those that its tables' `dir` axes name."""

    soltabs: Sequence[Soltab]
    directions: Mapping[str, Direction]


def write_h5parm(path: Path, solsets: Mapping[str, Solset], observation: Observation) -> None:
    names = _terminated([station.name for station in observation.stations])
    positions = [station.position for station in observation.stations]
    with h5py.File(path, "w") as file:
        for name, solset in solsets.items():
            group = file.create_group(name)
            group.attrs["h5parm_version"] = np.bytes_("1.0")
            antenna_type = [("name", f"S{max(names.itemsize, 16)}"), ("position", "f4", 3)]
            group["antenna"] = np.array(list(zip(names, positions, strict=True)), antenna_type)
            sources = [
                (label, (each.to("J2000").ra, each.to("J2000").dec)) for label, each in solset.directions.items()
            ]
            group["source"] = np.array(sources, [("name", "S128"), ("dir", "f4", 2)])
            for soltab in solset.soltabs:
                _write_soltab(group.create_group(f"{soltab.title}000"), soltab)


def _write_soltab(group: Any, soltab: Soltab) -> None:
    group.attrs.update({"TITLE": np.bytes_(soltab.title), **soltab.constants})
    for name, axis in soltab.axes.items():
        group[name] = _terminated(axis.tolist()) if axis.dtype.kind == "U" else axis
    for name, array in (("val", soltab.values.astype(float)), ("weight", np.isfinite(soltab.values).astype("f2"))):
        group.create_dataset(name, data=array).attrs["AXES"] = np.bytes_(",".join(soltab.axes))


def _terminated(texts: list[str]) -> Array:
    """DP3 loses the last letter of a text that fills its cell."""
    cells = np.array([text.encode() for text in texts])
    return cells.astype(f"S{cells.itemsize + 1}")


def read_h5parm(path: Path) -> list[Solset]:
    try:
        with h5py.File(path, "r") as file:
            solsets = [
                Solset(
                    [_read_soltab(soltab) for soltab in _groups(group)],
                    {name.decode(): Direction(*place.tolist()) for name, place in group.get("source", ())},
                )
                for group in _groups(file)
            ]
    except (OSError, KeyError, ValueError) as error:
        raise DataError(f"Cannot read {path} as an h5parm: {error}. Give a CASA table or an h5parm.") from error
    if not any(solset.soltabs for solset in solsets):
        raise DataError(f"{path} has no solutions. Leave it out of gaintable.")
    return solsets


def _groups(parent: Any) -> list[Any]:
    return [each for each in parent.values() if isinstance(each, h5py.Group)]


def _read_soltab(group: Any) -> Soltab:
    axes = {name: group[name][()] for name in str(np.array(group["val"].attrs["AXES"], str)).split(",")}
    return Soltab(
        title=str(np.array(group.attrs["TITLE"], str)),
        axes={
            name: np.char.decode(axis.astype(bytes)) if axis.dtype.kind in "SO" else axis for name, axis in axes.items()
        },
        values=np.where(group["weight"][()] > 0, group["val"][()], np.nan),
        constants=dict(group.attrs),
    )
