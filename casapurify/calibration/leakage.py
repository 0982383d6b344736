"""Polarization leakage of circular and linear feeds."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from casapurify.calibration.effect import Effect, Template
from casapurify.calibration.field_angle import field_angles, mount_name
from casapurify.core.arrays import Array
from casapurify.data.stokes import HANDS, hands_of
from casapurify.data.visibilities import Observation, Visibilities

_PRIOR_SPREAD = 0.3
# A D-term is undetermined if its error is above this, or its field angle moves by less than this (rms).
_WORST_ERROR, _LEAST_ROTATION = 0.02, np.radians(3)


class Leakage(Effect):
    """In the sky frame V_ab = J_a B J_b†, with J = U·[[1, D₁], [D₂, 1]]·U†.

    U takes the hands of the feed, turned by its field angle φ, to those of the data. For circular feeds
    J = [[1, D_R·e^{2iφ}], [D_L·e^{−2iφ}, 1]]. `times` maps each solved station's index to the times at which it has
    data. Its four parameters are the real and imaginary parts of D₁ and of D₂. `mounts` and `offsets` (radians)
    override by name. A station whose feed is not known has the `usual` hands, 'RL' or 'XY'.
    """

    def __init__(
        self,
        observation: Observation,
        times: Mapping[int, Array],
        mounts: Mapping[str, str],
        offsets: Mapping[str, float],
        usual: str,
    ) -> None:
        self.names = [observation.station_names[index] for index in times]
        self._slot = np.full(len(observation.stations), -1)
        self._slot[list(times)] = np.arange(len(times))
        self._times, self._angles, self._hands = list(times.values()), [], []
        for index, own in times.items():
            station = replace(observation.stations[index], name=observation.station_names[index])
            angle = field_angles(
                station, mount_name(mounts.get(station.name, station.mount)), observation.pointing, own
            )
            self._hands.append(hands := station.hands or usual)
            # A constant turn of a circular feed only changes the phases of its D-terms.
            self._angles.append(angle + offsets.get(station.name, station.feed_angle * (hands == "XY")))
        self.values, self.spreads = np.zeros(4 * len(times)), np.full(4 * len(times), _PRIOR_SPREAD)
        self.errors, self.measured = self.spreads.copy(), np.ones(4 * len(times), bool)
        """A station that records one hand has no D-term for the other."""

    def correct(self, chunk: Visibilities) -> Visibilities:
        matrix, places = _as_matrix(chunk, chunk.data, chunk.weights > 0)
        terms = self.values.view(complex).reshape(-1, 2)
        first, second = (
            np.linalg.inv(np.eye(2) + np.einsum("rk,rkij->rij", terms[self._slot[end]], self._units(chunk, end)))
            for end in (chunk.antenna1, chunk.antenna2)
        )
        matrix = np.einsum("ilrc,rjl->ijrc", np.einsum("rik,klrc->ilrc", first, matrix), second.conj())
        # A cross-hand cannot be corrected where neither parallel hand was measured.
        weights = chunk.weights * (chunk.weights[places[0] == places[1]] > 0).any(axis=0)
        return replace(chunk, data=(matrix[places] * (weights > 0)).astype(np.complex64), weights=weights)

    def templates(self, chunk: Visibilities, model: Array) -> Iterator[Template]:
        matrix, places = _as_matrix(chunk, model, np.ones(model.shape, bool))
        for side, antennas in enumerate((chunk.antenna1, chunk.antenna2)):
            slot, units = self._slot[antennas], self._units(chunk, antennas)
            for hand in range(2):
                own = units[:, hand]
                leaked = (
                    np.einsum("ikrc,rjk->ijrc", matrix, own.conj())
                    if side
                    else np.einsum("rik,kjrc->ijrc", own, matrix)
                )[places].astype(model.dtype)
                for part, unit in enumerate((1, -1j if side else 1j)):
                    yield np.where(slot >= 0, 4 * slot + 2 * hand + part, -1), leaked * unit

    def record(self) -> dict[str, Any]:
        def by_station(values: Array) -> dict[str, dict[str, list[float]]]:
            return {
                name: dict(zip(hands, own.tolist(), strict=True))
                for name, hands, own in zip(self.names, self._hands, values.reshape(-1, 2, 2), strict=True)
            }

        rotation = [np.sqrt(max(1 - abs(np.exp(2j * angle).mean()) ** 2, 0)) / 2 for angle in self._angles]
        weak = ((self.errors * self.measured).reshape(-1, 4).max(axis=1) > _WORST_ERROR) | np.less(
            rotation, _LEAST_ROTATION
        )
        return {
            "dterms": by_station(self.values),
            "dterm_errors": by_station(self.errors),
            "dterms_undetermined": [name for name, flag in zip(self.names, weak, strict=True) if flag],
        }

    def _units(self, chunk: Visibilities, antennas: Array) -> Array:
        """∂J/∂D of each row's station, (row, D-term, 2, 2); zero for a station that is not solved."""
        frames, slots = np.zeros((len(antennas), 2, 2), complex), self._slot[antennas]
        for slot, (times, angles, hands) in enumerate(zip(self._times, self._angles, self._hands, strict=True)):
            angle = angles[np.searchsorted(times, chunk.time[slots == slot])]
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).transpose(2, 0, 1)
            frames[slots == slot] = HANDS[hands_of(chunk.correlations)] @ turn @ HANDS[hands].conj().T
        return np.einsum("rik,rjk->rkij", frames, frames[..., ::-1].conj())


def _as_matrix(chunk: Visibilities, planes: Array, present: Array) -> tuple[Array, tuple[Array, Array]]:
    """(2, 2, row, channel), and each correlation's place in it.

    A missing parallel hand is best guessed by the other, and a missing cross-hand by zero.
    """
    hands = hands_of(chunk.correlations)
    rows, columns = np.array([[hands.index(hand) for hand in name] for name in chunk.correlations]).T
    matrix, known = np.zeros((2, 2, *planes.shape[1:]), complex), np.zeros((2, 2, *planes.shape[1:]), bool)
    matrix[rows, columns], known[rows, columns] = planes, present
    for own in range(2):
        matrix[own, own] = np.where(known[own, own], matrix[own, own], matrix[1 - own, 1 - own])
    return matrix, (rows, columns)
