"""What the user asked to calibrate, and the terms that stand for it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from casapurify.errors import DataError, ParameterError
from casapurify.io.observations.syntax import match_names
from casapurify.jones.schedule import Schedule
from casapurify.jones.station.gains import Gains
from casapurify.jones.station.hand_ratio import HandRatio
from casapurify.jones.station.interval import Interval
from casapurify.jones.station.leakage import Leakage
from casapurify.jones.station_term import StationTerm


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    leakage: str = ""  # stations in CASA's syntax, or '' for none
    mounts: Mapping[str, str] = field(default_factory=dict)
    feed_offsets: Mapping[str, float] = field(default_factory=dict)  # radians
    selfcal: str = ""  # '', 'p' or 'ap'
    interval: float | None = None  # seconds; None is from the data
    flux: float | None = None  # in Jy; None keeps the data's scale
    terms: tuple[type[StationTerm], ...] = ()  # the user's

    @property
    def wanted(self) -> bool:
        return bool(self.leakage or self.selfcal or self.terms)

    def build_terms(self, schedule: Schedule) -> list[StationTerm]:
        """At their starting values, from the term nearest the correlator to the one nearest the sky."""
        terms: list[StationTerm] = []
        if self.selfcal:
            amplitudes = self.selfcal == "ap"
            interval = Interval(np.inf if self.interval is None else self.interval)
            terms.append(Gains(schedule, interval, amplitudes=amplitudes))
            if {"RR", "LL"} <= schedule.correlations:
                terms.append(HandRatio(schedule, amplitudes=amplitudes))
        terms += [_checked(kind(schedule)) for kind in self.terms]
        if self.leakage:
            stations = self._leaky_stations(schedule)
            terms.append(Leakage(schedule, stations, mounts=self.mounts, offsets=self.feed_offsets))
        return terms

    def _leaky_stations(self, schedule: Schedule) -> list[int]:
        names = schedule.station_names
        try:
            named = np.flatnonzero(match_names(self.leakage, names)).tolist()
            for name in (*self.mounts, *self.feed_offsets):
                if name not in [names[station] for station in named]:
                    raise ParameterError(f"mounts or feedoffset names {name!r}, which is not among them")
        except ParameterError as error:
            raise ParameterError(f"leakage={self.leakage!r}: {error}.") from None
        idle = [station for station in named if not len(schedule.times_of(station))]
        if idle and self.leakage != "*":
            idle_names = ", ".join(names[station] for station in idle)
            raise DataError(f"leakage names {idle_names}, with no data in the selection. Take them out.")
        return [station for station in named if station not in idle]


def _checked(term: StationTerm) -> StationTerm:
    if np.ndim(term.values) != 1 or np.shape(term.spreads) != np.shape(term.values) or np.any(term.spreads <= 0):
        raise ParameterError(
            f"The Jones term {type(term).__name__} needs a one-dimensional array of `values`, and an array of "
            "`spreads` that has a number above zero for each."
        )
    return term
