"""All that makes one station see a direction otherwise than the mean primary beam says."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.data.stokes import HANDS
from casapurify.data.views import Views
from casapurify.data.visibilities import Rows
from casapurify.jones.algebra import as_full, conjugate_transpose, multiply
from casapurify.jones.beams.voltage import Voltage, about, on_dish
from casapurify.jones.directions.light_curves import LightCurves
from casapurify.jones.directions.pointing import Pointing
from casapurify.jones.directions.sightings import Directions, Sightings
from casapurify.jones.directions.term import DirectionTerm
from casapurify.jones.station.feeds import Feeds, transformed

# Roughly the largest share by which a polarized beam differs from its mean.
_BEAM_SIZE = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class StationBeams:
    """The beam of each station. It acts in the dish's frame, after the feed's rotation: J = P†·E·P."""

    voltages: Sequence[Voltage]
    feeds: Feeds
    views: Views
    centre: Direction

    @cached_property
    def stand_ins(self) -> Array:
        """For each station, the most central one with the same beam, mount and feed. They turn very nearly alike."""
        observation = self.feeds.observation
        kinds = [
            (id(voltage), self.feeds.mounts.get(name, station.mount), self.feeds.offsets.get(name, station.feed_angle))
            for voltage, name, station in zip(
                self.voltages, observation.station_names, observation.stations, strict=True
            )
        ]
        distances = np.linalg.norm([station.position - observation.site for station in observation.stations], axis=1)
        central = {kinds[number]: number for number in np.argsort(-distances).tolist()}
        return np.array([central[kind] for kind in kinds])

    @property
    def is_polarized(self) -> bool:
        return any(voltage.hands for voltage in self.voltages)

    def half_width(self, frequency: float) -> float:
        return min(self.voltages[number].half_width(frequency) for number in np.unique(self.stand_ins))

    def pose(self, seen: Sightings) -> "Pose":
        return Pose(self, seen)


class Pose:
    """How the dishes stand at some sightings. `errors` (sighting, 2) are those of their pointing."""

    def __init__(self, beams: StationBeams, seen: Sightings) -> None:
        self._beams = beams
        self._seen = seen
        self._kinds = beams.stand_ins[seen.station]
        no_offsets = dict.fromkeys(beams.feeds.observation.station_names, 0.0)
        self._angles = replace(beams.feeds, offsets=no_offsets).angles(seen.time, self._kinds)
        self._turn = beams.centre.turn_to(beams.views.describe(seen.view)[0])

    def at(self, seen: Sightings) -> "Pose":
        """For some of its sightings."""
        known, wanted = (each.time + 1j * each.station for each in (self._seen, seen))
        chosen, part = np.searchsorted(known, wanted), copy(self)
        part._seen, part._kinds, part._angles = seen, self._kinds[chosen], self._angles[chosen]
        return part

    def mean(self, places: Array, errors: Array | float) -> Array:
        """(direction, sighting, channel): the mean voltage of the two hands."""
        offsets = on_dish(about(places, self._turn)[:, None], self._angles) - errors
        found = np.empty((*offsets.shape[:2], len(self._seen.frequencies)), np.complex64)
        for kind in np.unique(self._kinds):
            chosen = self._kinds == kind
            values = self._beams.voltages[kind].mean(offsets[:, chosen].reshape(-1, 2), self._seen.frequencies)
            found[:, chosen] = values.reshape(len(places), -1, values.shape[1])
        return found

    def jones(self, place: Array, errors: Array | float) -> Array:
        """(2, 2, sighting, channel), for the field to the north and to the east. Each sighting may have its place."""
        offsets = on_dish(about(place, self._turn), self._angles) - errors
        found = np.empty((2, 2, len(offsets), len(self._seen.frequencies)), np.complex64)
        for kind in np.unique(self._kinds):
            chosen, voltage = self._kinds == kind, self._beams.voltages[kind]
            matrices = as_full(voltage.jones(offsets[chosen], self._seen.frequencies))
            from_hands = HANDS[voltage.hands or "XY"].conj().T.astype(np.complex64)[..., None, None]
            found[:, :, chosen] = transformed(multiply(self._unturned[:, :, chosen], from_hands), matrices)
        return found

    @cached_property
    def _unturned(self) -> Array:
        return conjugate_transpose(self._beams.feeds.rotation(self._seen.time, self._kinds, "XY"))


@dataclass(frozen=True, eq=False)
class Effects:
    """The stations' `beams`, where their voltages are known, and the `terms` that are solved or given."""

    beams: StationBeams | None = None
    terms: tuple[DirectionTerm, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.terms) or self.is_polarized

    @property
    def is_polarized(self) -> bool:
        return bool(self.beams and self.beams.is_polarized)

    @property
    def moves_beam(self) -> bool:
        """Whether the stations' beams differ from their mean, so that they must be worked out."""
        return self.is_polarized or any(isinstance(term, Pointing) for term in self.terms)

    def with_term(self, term: DirectionTerm | None, old: DirectionTerm | None = None) -> "Effects":
        """In place of an `old` one."""
        return replace(self, terms=tuple(each for each in (*self.terms, term) if each is not None and each is not old))

    def sizes(self, directions: Directions) -> Array:
        """Roughly the largest share by which each is changed."""
        sizes = np.full(len(directions), _BEAM_SIZE * self.is_polarized)
        return reduce(np.hypot, (term.size * term.reaches(directions) for term in self.terms), sizes)

    def scale(self, frequency: float) -> float:
        """The angle in radians over which they change, apart from those of single points."""
        of_beam = self.beams.half_width(frequency) if self.beams and self.moves_beam else np.inf
        return min([of_beam, *(term.scale(frequency) for term in self.terms)])

    def sightings(self, rows: Rows) -> Sightings:
        are_alike = self.beams and all(isinstance(term, LightCurves) for term in self.terms) and self.is_polarized
        return Sightings.of(rows, self.beams.stand_ins if self.beams and are_alike else None)

    def errors(self, seen: Sightings) -> Array | float:
        """(sighting, 2): those of the pointing."""
        return sum((offsets for term in self.terms if (offsets := term.offsets(seen)) is not None), 0.0)

    def factors(self, seen: Sightings, directions: Directions) -> Array:
        """(direction, sighting, channel), or broadcastable to it: the product of the terms' factors."""
        found = (term.factors(seen, directions) for term in self.terms if term.reaches(directions).any())
        return reduce(np.multiply, (each for each in found if each is not None), np.ones((1, 1, 1), np.complex64))

    def fluxes(self, time: Array, directions: Directions) -> Array:
        """(direction, time): the factors of any light curves."""
        curves = (term.fluxes(time, directions) for term in self.terms if isinstance(term, LightCurves))
        return reduce(np.multiply, curves, np.ones((len(directions), len(time)), np.float32))
