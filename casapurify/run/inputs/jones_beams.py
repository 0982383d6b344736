"""The Jones beams that a job names, one for each kind of station."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.visibilities import Observation
from casapurify.errors import ParameterError
from casapurify.io.images.beam_cubes import is_beam_pattern, read_beam_cubes
from casapurify.io.observations.dataset import Dataset
from casapurify.io.observations.syntax import match_names
from casapurify.jones.beams.table import BeamTable
from casapurify.jones.beams.voltage import CubeVoltage, TabledPower, mean_power
from casapurify.jones.directions.effects import StationBeams
from casapurify.jones.station.feeds import Feeds
from casapurify.run.inputs.spectral_axis import channels_of
from casapurify.run.job import Job

# The mean beam is that over so many parallactic angles.
_ANGLES = 16


class JonesBeams:
    """The stations' beams of a dataset whose views tell their kinds apart, and their mean over its track."""

    def __init__(self, voltages: Sequence[CubeVoltage], dataset: Dataset, feeds: Feeds) -> None:
        observation = dataset.observation
        self.stations = StationBeams(voltages=voltages, feeds=feeds, views=dataset.views, centre=observation.centre)
        self._voltages = voltages
        times = np.sort(np.concatenate([piece.times() for piece in dataset.pieces]))
        moments = times[((np.arange(_ANGLES) + 0.5) * len(times) / _ANGLES).astype(int)]
        dishes = replace(feeds, offsets=dict.fromkeys(observation.station_names, 0.0))
        self._angles = dishes.angles(moments, np.full(_ANGLES, self.stations.stand_ins[0]))
        self._powers: dict[tuple[int, int], BeamTable] = {}

    def pattern(self, view: int) -> TabledPower:
        """The mean response of I to I."""
        pointing, first, second = self.stations.views.describe(view)
        if (first, second) not in self._powers:
            self._powers[first, second] = mean_power(self._voltages[first], self._voltages[second], self._angles)
        return TabledPower(self._powers[first, second], self.stations.centre.turn_to(pointing))


def voltages_of(job: Job, dataset: Dataset) -> list[CubeVoltage]:
    """Those of each station, if the job names a Jones beam."""
    if not is_beam_pattern(job.pb):
        return []
    if not job.joint and job.stokes != "I":
        raise ParameterError("A Jones beam mixes the Stokes parameters. Use tpolsara, or stokes='I'.")
    if job.mueller is not None:
        raise ParameterError("A Jones beam and mueller both give the instrument's polarization. Leave out one.")
    return station_voltages(job.pb, job.pbflip, dataset.observation, channels_of(dataset)[0])


def station_voltages(choice: str, flips: frozenset[str], observation: Observation, band: Array) -> list[CubeVoltage]:
    """`choice` is one pattern, or several as 'stations=pattern;stations=pattern', of which the first match counts."""
    names = observation.station_names
    voltages: list[CubeVoltage | None] = [None] * len(names)
    entries = choice.split(";") if all(map(is_beam_pattern, choice.split(";"))) else [choice]
    for entry in entries:
        # A lone pattern may have a folder with an equals sign in its name.
        names_stations = len(entries) > 1 or re.match(r"[^/=]*\*[^/=]*=", entry)
        stations, _, pattern = entry.partition("=") if names_stations else ("*", "", entry)
        try:
            named = match_names(stations.strip(), names)
        except ParameterError as error:
            raise ParameterError(f"pb names several Jones beams, as 'stations=pattern;…', but {error}.") from None
        voltage = _voltage(pattern.strip(), flips, (float(band.min()), float(band.max())))
        voltages = [old or (voltage if is_named else None) for old, is_named in zip(voltages, named, strict=True)]
    if lacking := [name for name, voltage in zip(names, voltages, strict=True) if voltage is None]:
        raise ParameterError(
            f"pb has no Jones beam for {', '.join(lacking[:6])}. Add one for the rest, as ';*=pattern'."
        )
    found = [voltage for voltage in voltages if voltage]
    if len({voltage.hands for voltage in found}) > 1:
        raise ParameterError("pb has Jones beams for both linear and circular feeds. Give them all in one of the two.")
    return found


def _voltage(pattern: str, flips: frozenset[str], band: tuple[float, float]) -> CubeVoltage:
    cubes = read_beam_cubes(pattern, band)
    signs = np.array([-1 if axis in flips else 1 for axis in "lm"])
    table = BeamTable(
        values=cubes.values, corner=signs * cubes.corner, steps=signs * cubes.steps, frequencies=cubes.frequencies
    )
    if "hands" in flips:
        table = replace(table, values=np.ascontiguousarray(cubes.values[..., [6, 7, 4, 5, 2, 3, 0, 1]]))
    return CubeVoltage(table, cubes.hands)
