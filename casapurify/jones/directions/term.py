"""What a term that varies with direction and time must do, so that it can be applied and solved."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.conditioning import sessions, time_bins
from casapurify.jones.directions.sightings import Directions, Sightings
from casapurify.jones.schedule import Schedule
from casapurify.jones.signal.slots import Steps

_MOST_SLOTS = 400


@dataclass(frozen=True, eq=False)
class SolutionTimes:
    """The middle of each slot, rising, and the number of its scan. Any time takes the nearest."""

    middles: Array
    scans: Array

    @classmethod
    def of(cls, schedule: Schedule, seconds: float) -> "SolutionTimes":
        """Slots of so many `seconds`, which are joined within each scan if there would be too many."""
        windows = schedule.windows.values()
        stamps, first = np.unique(np.concatenate([window.time for window in windows]), return_index=True)
        scans = np.concatenate([window.scan for window in windows])[first]
        runs, bins = time_bins(stamps, scans, np.inf), time_bins(stamps, scans, seconds)
        joined = (bins - bins[np.searchsorted(runs, runs)]) // math.ceil((bins.max() + 1) / _MOST_SLOTS)
        _, starts, slots = np.unique(runs * len(stamps) + joined, return_index=True, return_inverse=True)
        return cls(stamps[0] + np.bincount(slots, stamps - stamps[0]) / np.bincount(slots), scans[starts])

    def __len__(self) -> int:
        return len(self.middles)

    def slots(self, time: Array) -> Array:
        return np.searchsorted((self.middles[1:] + self.middles[:-1]) / 2, time)

    @cached_property
    def steps(self) -> Steps:
        return Steps.between(self.middles, self.scans, sessions(self.middles, self.scans))


@dataclass(frozen=True, eq=False, kw_only=True)
class Look:
    """Stokes I of some bright directions on the rows of one slot, as (direction, row, channel)."""

    seen: Sightings
    directions: Directions
    bare: Array
    """With no term and no beam."""
    gains: Array
    """(direction, sighting, channel): the product of the beam's voltage and all the terms."""
    moved: Callable[[Array], Array]
    """The same with every dish pointing further by a step (2,), in radians."""

    @cached_property
    def visibilities(self) -> Array:
        return self.bare * self.gains[:, self.seen.first] * self.gains.conj()[:, self.seen.second]


class Derivatives(NamedTuple):
    """Those of Stokes I by one slot's values. A term has one kind or the other."""

    by_station: Array | None = None
    """(end, value, row, channel), for values of which each station has its own."""
    shared: Array | None = None
    """(value, row, channel). Any beyond a slot's own are by the term's `constants`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class DirectionTerm(ABC):
    """A factor on each station's voltage towards each direction, the same for both hands. Values of zero do nothing."""

    name: ClassVar[str]
    size: ClassVar[float]
    """Roughly the largest share by which it changes a source."""
    mimics_fluxes: ClassVar[bool] = False
    """Whether a change of the sources' fluxes and spectral indices can make up for some change of it."""

    times: SolutionTimes
    values: Array  # (slot, value)

    def with_values(self, values: Array) -> Self:
        return replace(self, values=values)

    def with_constants_moved(self, step: Array) -> Self:
        """For a term that also has values which hold for all times."""
        return self

    def reaches(self, directions: Directions) -> Array:
        """Whether it acts on each."""
        return np.ones(len(directions), bool)

    def scale(self, frequency: float) -> float:
        """The angle over which it changes, in radians, if it is smooth."""
        return np.inf

    def factors(self, seen: Sightings, directions: Directions) -> Array | None:
        """(direction, sighting, channel or 1)."""
        return None

    def offsets(self, seen: Sightings) -> Array | None:
        """(sighting, 2): where it makes each dish point, in radians on the dish."""
        return None

    @abstractmethod
    def derivatives(self, look: Look) -> Derivatives: ...
