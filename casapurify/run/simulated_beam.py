"""The primary beam of a simulated observation."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.data.stokes import STOKES, hands_of, response
from casapurify.data.views import Views
from casapurify.errors import ParameterError
from casapurify.io.images.beam_cubes import is_beam_pattern
from casapurify.jones.beams.primary_beam import is_model, station_dishes
from casapurify.jones.beams.voltage import RoundVoltage, Voltage
from casapurify.jones.directions.effects import StationBeams
from casapurify.jones.directions.sightings import Sightings
from casapurify.jones.station.feeds import Feeds, transformed
from casapurify.run.inputs.jones_beams import station_voltages
from casapurify.simulate.coverage import FEEDS, Coverage
from casapurify.simulate.observe import ThroughBeam


def simulated_beam(choice: str, coverage: Coverage, grid: Grid) -> ThroughBeam:
    """J·B·J† at every pixel with emission, for the one beam that all the stations have."""
    observation, chunks = coverage.observation, coverage.chunks
    voltages: list[Voltage]
    if is_beam_pattern(choice):
        band = np.concatenate([chunk.frequencies for chunk in chunks])
        voltages = [*station_voltages(choice, frozenset(), observation, band)]
    elif is_model(choice):
        voltages = [RoundVoltage(dish) for dish in station_dishes(choice, observation)]
    else:
        raise ParameterError(f"pb={choice!r} must be 'telescope', 'airy', 'gaussian' or the pattern of a Jones beam.")
    if len(set(voltages)) > 1:
        raise ParameterError("tsimulate takes one beam for all the stations. Give one, such as pb='airy:25m'.")
    beams = StationBeams(
        voltages=[voltages[0]] * len(voltages),
        feeds=Feeds(observation, hands_of(chunks[0].correlations) or "RL"),
        views=Views((observation.pointing,)),
        centre=observation.centre,
    )
    to_coherency = response(FEEDS["linear"], STOKES)

    def through_beam(planes: Array, frequency: float, time: float) -> Array:
        y, x = np.nonzero(planes.any(axis=0))
        seen = np.zeros_like(planes)
        if len(y):
            pose = beams.pose(Sightings.alone(np.full(len(y), time), np.zeros(len(y), int), np.array([frequency])))
            jones = pose.jones(grid.places_of(np.column_stack([y, x])), 0.0)
            coherency = transformed(jones, (to_coherency @ planes[:, y, x]).reshape(2, 2, -1, 1))
            seen[:, y, x] = np.linalg.solve(to_coherency, coherency.reshape(4, -1)).real
        return seen

    return through_beam
