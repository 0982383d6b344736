"""The terms that vary with direction, to and from the tables of an h5parm."""

import logging
from collections.abc import Iterator, Sequence
from functools import reduce
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError
from casapurify.io.solutions.h5parm import POINTING_CENTRE, Solset, Soltab
from casapurify.io.solutions.station_soltabs import GAIN_TITLES, gain_factors, gain_soltabs
from casapurify.jones.directions.ionosphere import Screen
from casapurify.jones.directions.pointing import ARCMIN, Pointing
from casapurify.jones.directions.source_gains import FacetGains, SourceGains
from casapurify.jones.directions.term import DirectionTerm, SolutionTimes

log = logging.getLogger(__name__)

_OF_SCREEN = ("frequency", "radius", "distance", "slant")
# The hands of facets' gains are alike if they differ by less than this.
_ALIKE = 1e-3
# In seconds: solutions are of another observation if the nearest is this far from its start.
_ANOTHER_DAY = 86400.0


def direction_solset(terms: Sequence[DirectionTerm], observation: Observation) -> Solset:
    """Light curves belong to the sky, and are left out."""
    stations = np.array([station.name for station in observation.stations])
    soltabs, directions = [], {POINTING_CENTRE: observation.pointing}
    for term in terms:
        time = {"time": term.times.middles}
        if isinstance(term, Pointing):
            axes = {**time, "ant": stations, "axis": np.array(["across", "up"])}
            soltabs.append(
                Soltab(title="pointing", axes=axes, values=ARCMIN * term.values.reshape(len(term.times), -1, 2))
            )
        elif isinstance(term, Screen):
            constants = {name: getattr(term, name) for name in _OF_SCREEN}
            constants |= {"positions": term.positions, "centre": (term.centre.ra, term.centre.dec)}
            axes = {**time, "mode": np.arange(term.values.shape[1])}
            soltabs.append(Soltab(title="screen", axes=axes, values=term.values, constants=constants))
    if peeled := [term for term in terms if isinstance(term, SourceGains)]:
        centre, names = observation.centre, [f"[source{number}]" for number in range(len(peeled))]
        positions = zip(names, *centre.at_cosines(np.array([term.place for term in peeled])), strict=True)
        directions |= {name: Direction(ra, dec, centre.frame) for name, ra, dec in positions}
        axes = {"time": peeled[0].times.middles, "ant": stations, "dir": np.array(names)}
        soltabs += gain_soltabs(axes, np.stack([term.gains for term in peeled], axis=-1), {"radius": peeled[0].radius})
    return Solset(soltabs, directions)


def is_by_direction(soltab: Soltab) -> bool:
    if soltab.title in GAIN_TITLES:
        return len(soltab.axis("dir")) > 1 or "radius" in soltab.constants
    return soltab.title == "pointing" or (soltab.title == "screen" and "slant" in soltab.constants)


def direction_terms(path: Path, solset: Solset, observation: Observation) -> Iterator[DirectionTerm]:
    soltabs = list(filter(is_by_direction, solset.soltabs))
    for soltab in soltabs:
        if soltab.title == "pointing":
            values = soltab.along("time", "ant", "axis")[:, rows_of_stations(path, soltab, observation)] / ARCMIN
            yield Pointing(
                times=times_of(path, soltab, observation), values=np.nan_to_num(values).reshape(len(values), -1)
            )
        elif soltab.title == "screen":
            yield _screen(path, soltab, observation)
    gains = [soltab for soltab in soltabs if soltab.title in GAIN_TITLES]
    if gains and all("radius" in soltab.constants for soltab in gains):
        logs = np.log(reduce(np.multiply, (_gains(path, soltab, observation)[:, 0] for soltab in gains)))
        times, radius = times_of(path, gains[0], observation), float(gains[0].constants["radius"])
        for number, place in enumerate(_places(path, gains[0], solset, observation)):
            values = np.ascontiguousarray(logs[..., number]).view(float)
            yield SourceGains(times=times, values=values, place=place, radius=radius)
        return
    for soltab in gains:
        yield FacetGains(
            times=times_of(path, soltab, observation),
            values=np.zeros((0, 0)),
            places=_places(path, soltab, solset, observation),
            frequencies=soltab.axis("freq"),
            gains=_gains(path, soltab, observation).astype(np.complex64),
        )


def times_of(path: Path, soltab: Soltab, observation: Observation) -> SolutionTimes:
    times = soltab.axis("time")
    if (np.diff(times) <= 0).any():
        raise DataError(f"The times of the {soltab.title} solutions in {path} do not rise. Sort them.")
    if len(times) > 1 and np.abs(times - observation.start).min() > _ANOTHER_DAY:
        raise DataError(f"The {soltab.title} solutions in {path} are of another day than the data. Leave them out.")
    return SolutionTimes(times, np.zeros(len(times), int))


def rows_of_stations(path: Path, soltab: Soltab, observation: Observation) -> list[int]:
    """For each of the data's stations, its place on the table's axis."""
    if "ant" not in soltab.axes:
        return [0] * len(observation.stations)
    names = soltab.axes["ant"].tolist()
    if lacking := [station.name for station in observation.stations if station.name not in names]:
        raise DataError(f"{path} has no {soltab.title} solutions for {', '.join(lacking[:6])}. Add them to it.")
    return [names.index(station.name) for station in observation.stations]


def _screen(path: Path, soltab: Soltab, observation: Observation) -> Screen:
    constants = soltab.constants
    if len(constants["positions"]) != len(observation.stations):
        raise DataError(f"The screen in {path} was solved for other stations than the data's. Leave it out.")
    centre = Direction(*constants["centre"].tolist())
    return Screen(
        times=times_of(path, soltab, observation),
        values=soltab.along("time", "mode"),
        positions=constants["positions"],
        centre=centre,
        origin=centre.cosines_of(observation.centre.to("J2000"))[:2],
        **{name: float(constants[name]) for name in _OF_SCREEN},
    )


def _places(path: Path, soltab: Soltab, solset: Solset, observation: Observation) -> Array:
    centre, names = observation.centre, soltab.axis("dir").tolist()
    if unknown := [name for name in names if name not in solset.directions]:
        raise DataError(f"{path} gives no position for the direction {unknown[0]}. Add it to its source table.")
    return np.array([centre.cosines_of(solset.directions[name].to(centre.frame))[:2] for name in names])


def _gains(path: Path, soltab: Soltab, observation: Observation) -> Array:
    """(time, frequency, station, direction)."""
    factors = gain_factors(soltab, "time", "freq", "ant", "dir", "pol")[
        :, :, rows_of_stations(path, soltab, observation)
    ]
    if factors.shape[-1] == 4:
        raise DataError(
            f"{path} has full Jones matrices by direction, and gaintable takes only gains. Solve for those."
        )
    if flagged := np.mean(np.isnan(factors)):
        log.warning(
            "%.2g%% of the %ss in %s are flagged, and are taken as no change.", 100 * flagged, soltab.title, path
        )
    factors = np.nan_to_num(factors, nan=1)
    ratios = factors[..., -1] / np.where(factors[..., 0] == 0, 1, factors[..., 0])
    if np.abs(factors[..., -1] - factors[..., 0]).max() > _ALIKE:
        log.warning("The %ss in %s differ between the hands. Each direction takes their mean.", soltab.title, path)
    return factors[..., 0] * np.sqrt(ratios)
