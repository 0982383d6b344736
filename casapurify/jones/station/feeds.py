"""The stations' feeds, and how they are turned against the sky."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.data.stokes import HANDS, hands_of
from casapurify.data.visibilities import Observation, Station, Visibilities
from casapurify.jones.algebra import conjugate_transpose, is_full, is_scalar, multiply
from casapurify.jones.station.field_angle import field_angles, mount_name

# With this rms turn, in radians, the coverage costs less than a factor of two in the errors of D-terms.
AMPLE_ROTATION = 0.25


@dataclass(frozen=True, eq=False)
class Feeds:
    """`usual_hands` are those of a feed that the file does not describe.

    `mounts` and `offsets` (radians) override the file's, by the station's name. Matrices are (2, 2, row, 1).
    """

    observation: Observation
    usual_hands: str
    mounts: Mapping[str, str] = field(default_factory=dict)
    offsets: Mapping[str, float] = field(default_factory=dict)

    @property
    def hands(self) -> list[str]:
        """'RL' or 'XY', for each station."""
        return [station.hands or self.usual_hands for station in self.observation.stations]

    def angles(self, time: Array, stations: Array) -> Array:
        """The field angle of each row's station, with its feed's offset, in radians."""
        stamps, stamp = np.unique(time, return_inverse=True)
        angles = np.zeros(len(time))
        names = self.observation.station_names
        for index in np.unique(stations).tolist():
            name, rows = names[index], stations == index
            station = replace(self.observation.stations[index], name=name)
            mount = mount_name(self.mounts.get(name, station.mount))
            at_stamps = _field_angles(station, mount, self.observation.pointing, stamps.tobytes())
            angles[rows] = at_stamps[stamp[rows]] + self.offsets.get(name, station.feed_angle)
        return angles

    def to_data_hands(self, stations: Array, data_hands: str) -> Array:
        """From the hands of each row's feed to those of the data."""
        by_station = np.array([HANDS[data_hands] @ HANDS[hands].conj().T for hands in self.hands], np.complex64)
        return by_station[stations].transpose(1, 2, 0)[..., None]

    def rotation(self, time: Array, stations: Array, data_hands: str) -> Array:
        """P: what the feeds' turn does to the sky, in the hands of the data. For circular ones it is a diagonal."""
        angles = self.angles(time, stations)[:, None]
        if data_hands == "RL":
            return np.exp([-1j * angles, 1j * angles]).astype(np.complex64)
        return np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]], np.complex64)

    def to_sky(self, time: Array, stations: Array, data_hands: str) -> Array:
        """U: from the hands of each row's feed, turned by its field angle, to those of the data in the sky's frame."""
        unturned = conjugate_transpose(self.rotation(time, stations, data_hands))
        return multiply(unturned, self.to_data_hands(stations, data_hands))

    def in_sky_frame(self, matrices: Array, chunk: Visibilities, stations: Array) -> Array:
        """U·J·U† for Jones matrices J of the feeds."""
        hands = hands_of(chunk.correlations)
        commutes = is_scalar(matrices) or (not is_full(matrices) and {hands, *self.hands} == {"RL"})
        if commutes or not can_be_turned(chunk.correlations):
            return matrices
        return transformed(self.to_sky(chunk.time, stations, hands), matrices)


def transformed(frames: Array, matrices: Array) -> Array:
    """U·J·U†."""
    return multiply(multiply(frames, matrices), conjugate_transpose(frames))


def can_be_turned(correlations: tuple[str, ...]) -> bool:
    """Without their cross-hands, the data of linear feeds stay in the feeds' frame."""
    hands = hands_of(correlations)
    return hands == "RL" or (hands == "XY" and len(correlations) == 4)


def rms_turn(angles: Array) -> float:
    """The rms change of a field angle, which counts only modulo π."""
    return float(np.sqrt(max(1 - abs(np.exp(2j * angles).mean()) ** 2, 0)) / 2)


@lru_cache(maxsize=1 << 13)
def _field_angles(station: Station, mount: str, centre: Direction, stamps: bytes) -> Array:
    return field_angles(station, mount, centre, np.frombuffer(stamps))
