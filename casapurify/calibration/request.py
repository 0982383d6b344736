"""What the user asked to calibrate, and the terms that stand for it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from casapurify.core.terms import SIGNAL_TERMS
from casapurify.data.stokes import hands_of
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError, ParameterError
from casapurify.io.observations.syntax import match_names
from casapurify.jones.schedule import Schedule
from casapurify.jones.station.feeds import Feeds
from casapurify.jones.station.gains import Gains
from casapurify.jones.station.hand_ratio import HandRatio
from casapurify.jones.station.interval import Interval
from casapurify.jones.station.leakage import Leakage
from casapurify.jones.station.leakage_estimate import LeakageEstimate
from casapurify.jones.station_term import StationTerm

if TYPE_CHECKING:
    from casapurify.calibration.start.closure_source import ClosureSource


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    leakage: str = ""  # stations in CASA's syntax, or '' for none
    mounts: Mapping[str, str] = field(default_factory=dict)
    feed_offsets: Mapping[str, float] = field(default_factory=dict)  # radians
    selfcal: str = ""  # '', 'p', 'ap', 'auto', or some of the `SIGNAL_TERMS`
    by_direction: tuple[str, ...] = ()  # the `DIRECTION_TERMS` that may be solved
    reference: str = ""  # a station's name or number
    interval: float | None = None  # seconds; None is from the data
    flux: float | None = None  # in Jy; None keeps the data's scale
    terms: tuple[type[StationTerm], ...] = ()  # the user's
    known_leakage: LeakageEstimate | None = None  # from several sources, for the stations of `leakage`
    source: "ClosureSource | None" = None  # what the gains of VLBI data start from, if their phases are of no use

    @property
    def wanted(self) -> bool:
        return bool(self.leakage or self.selfcal or self.by_direction or self.terms)

    @property
    def solves_gains(self) -> bool:
        return self.selfcal in ("p", "ap") or "G" in self.letters

    @property
    def names_terms(self) -> bool:
        return self.selfcal.isupper()

    @property
    def letters(self) -> str:
        """The terms of the signal chain that may be solved. D-terms that `leakage` asks for are not among them."""
        letters = SIGNAL_TERMS if self.selfcal == "auto" else self.selfcal * self.names_terms
        return letters.replace("D", "") if self.leakage else letters

    def by_intervals(self, few_beams: bool) -> "Calibration":
        """What is solved between whole solves, with its next step projected out of the image.

        Among few beams an image can absorb almost any gains, so those are then always solved in that way. So are
        gains that start from closure quantities.
        """
        mode = "ap" if (few_beams or self.source) and "G" in self.letters else ""
        return replace(self, selfcal=self.selfcal if self.selfcal in ("p", "ap") else mode, by_direction=())

    def feeds(self, observation: Observation, correlations: Iterable[str]) -> Feeds:
        if unknown := sorted({*self.mounts, *self.feed_offsets} - set(observation.station_names)):
            raise ParameterError(f"mounts or feedoffset names {unknown[0]!r}, which is not among the stations.")
        return Feeds(observation, hands_of(correlations) or "RL", self.mounts, self.feed_offsets)

    def reference_in(self, schedule: Schedule) -> int | None:
        """The first of the stations that `refant` lists which has data."""
        for name in self.reference.split(",") if self.reference else ():
            try:
                matches = np.flatnonzero(match_names(name.strip(), schedule.station_names)).tolist()
            except ParameterError as error:
                raise ParameterError(f"refant={self.reference!r}: {error}.") from None
            for station in matches:
                if len(schedule.times_of(station)):
                    return station
        if self.reference:
            raise DataError(f"refant={self.reference!r} has no data in the selection. Name another station.")
        return None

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
            feeds = self.feeds(schedule.observation, schedule.correlations)
            leakage = Leakage(schedule, stations, feeds, self.reference_in(schedule))
            terms.append(leakage.held_at(self.known_leakage) if self.known_leakage else leakage)
        return terms

    def _leaky_stations(self, schedule: Schedule) -> list[int]:
        names = schedule.station_names
        try:
            named = np.flatnonzero(match_names(self.leakage, names)).tolist()
            for name in (*self.mounts, *self.feed_offsets) if not self.letters else ():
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
