"""Gains for data whose phases mean nothing yet, from a given model or from the source that the closures show."""

from dataclasses import dataclass

import numpy as np

from casapurify.calibration.averages import SYSTEMATIC, Averages
from casapurify.calibration.start.closure_source import ClosureSource
from casapurify.calibration.start.phases import COHERENT, phasors
from casapurify.calibration.station_fit import LogAmplitudes, station_phases
from casapurify.core.arrays import Array
from casapurify.jones.station.gains import FIRST_SPREAD

# Steps of expectation–maximisation for the stations' spreads, against a given model.
_LEARNING_STEPS = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class FirstGains:
    table: Averages
    log_gains: Array  # (bin, station): ln|g| + i·phase
    spreads: Array  # of each station's ln|g|
    coherent: bool  # whether the data's phases were roughly right


def from_closures(table: Averages, source: ClosureSource) -> FirstGains:
    log_gains = _log_gains(table, source.visibilities(table), source.spreads)
    return FirstGains(table=table, log_gains=log_gains, spreads=source.spreads, coherent=source.coherent)


def from_model(table: Averages, model: Array, stations: int) -> FirstGains:
    """`model` is the visibilities of a sky that the user gave."""
    spreads = np.full(stations, FIRST_SPREAD)
    for _ in range(_LEARNING_STEPS):
        spreads = LogAmplitudes(table, table.phase_variance, spreads).learned_spreads(_log_ratio(table, model))
    ratios, weights = phasors(table, model)
    return FirstGains(
        table=table,
        log_gains=_log_gains(table, model, spreads),
        spreads=spreads,
        coherent=bool(weights @ ratios.real > COHERENT),
    )


def _log_ratio(table: Averages, model: Array) -> Array:
    """ln|data/model|, with a floor under both."""
    floor = table.variance + (SYSTEMATIC * np.abs(model).mean()) ** 2
    return np.log((table.amplitude**2 + floor) / (np.abs(model) ** 2 + floor)) / 2


def _log_gains(table: Averages, model: Array, spreads: Array) -> Array:
    amplitudes = LogAmplitudes(table, table.phase_variance, spreads).gains(_log_ratio(table, model))
    return amplitudes + 1j * station_phases(table, model)
