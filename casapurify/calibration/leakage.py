"""Polarization leakage of circular feeds."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from casapurify.calibration.effect import Effect, Template
from casapurify.calibration.field_angle import field_angles, mount_name
from casapurify.core.arrays import Array
from casapurify.data.visibilities import Observation, Visibilities

CIRCULAR = ("RR", "RL", "LR", "LL")
_PRIOR_SPREAD = 0.3
# A D-term is undetermined if its error is above this, or its field angle moves by less than this (rms).
_WORST_ERROR, _LEAST_ROTATION = 0.02, np.radians(3)


class Leakage(Effect):
    """In the sky frame V_ab = J_a B J_b†, with J = [[1, D_R·e^{2iφ}], [D_L·e^{−2iφ}, 1]].

    `times` maps each solved station's index to the times at which it has data. Its four parameters are
    the real and imaginary parts of D_R and of D_L. `mounts` and `offsets` (radians) override by name.
    """

    def __init__(
        self,
        observation: Observation,
        times: Mapping[int, Array],
        mounts: Mapping[str, str],
        offsets: Mapping[str, float],
    ) -> None:
        self.names = [observation.station_names[index] for index in times]
        self._slot = np.full(len(observation.stations), -1)
        self._slot[list(times)] = np.arange(len(times))
        self._times, self._turns = list(times.values()), []
        for index, own in times.items():
            station = replace(observation.stations[index], name=observation.station_names[index])
            angle = field_angles(
                station, mount_name(mounts.get(station.name, station.mount)), observation.pointing, own
            )
            self._turns.append(np.exp(2j * (angle + offsets.get(station.name, 0.0))))
        self.values, self.spreads = np.zeros(4 * len(times)), np.full(4 * len(times), _PRIOR_SPREAD)
        self.errors = self.spreads.copy()

    def correct(self, chunk: Visibilities) -> Visibilities:
        (rr, rl, lr, ll), (has_r, _, _, has_l) = zip(*map(chunk.plane, CIRCULAR), strict=True)
        # A missing parallel hand is best guessed by the other, and a missing cross-hand by zero.
        rr, ll = np.where(has_r > 0, rr, ll), np.where(has_l > 0, ll, rr)
        (right_a, left_a), (right_b, left_b) = self._terms(chunk, chunk.antenna1), self._terms(chunk, chunk.antenna2)
        right_b, left_b = right_b.conj(), left_b.conj()
        rr, rl, lr, ll = rr - right_a * lr, rl - right_a * ll, lr - left_a * rr, ll - left_a * rl
        planes = {"RR": rr - rl * right_b, "RL": rl - rr * left_b, "LR": lr - ll * right_b, "LL": ll - lr * left_b}
        determinant = (1 - right_a * left_a) * (1 - right_b * left_b)
        # A cross-hand cannot be corrected where neither parallel hand was measured.
        weights = chunk.weights * ((has_r > 0) | (has_l > 0))
        data = np.array([planes[name] for name in chunk.correlations]) / determinant * (weights > 0)
        return replace(chunk, data=data.astype(np.complex64), weights=weights)

    def templates(self, chunk: Visibilities, model: Array) -> Iterator[Template]:
        planes = dict(zip(chunk.correlations, model, strict=True))
        # Without V the parallel hands are alike, so either stands in for the other.
        stand_in = {"RR": planes.get("LL"), "LL": planes.get("RR")}
        for side, antennas in enumerate((chunk.antenna1, chunk.antenna2)):
            slot, turn = self._slot[antennas], self._turn(chunk, antennas)
            for hand, (own, other, factor) in enumerate((("R", "L", turn), ("L", "R", turn.conj()))):
                for part, unit in enumerate((1, 1j)):
                    template = np.zeros_like(model)
                    for plane, name in zip(template, chunk.correlations, strict=True):
                        origin = other + name[1] if side == 0 else name[0] + other
                        leaked = planes.get(origin, stand_in.get(origin))
                        if name[side] == own and leaked is not None:
                            plane[:] = leaked * (unit * factor if side == 0 else np.conj(unit * factor))
                    yield np.where(slot >= 0, 4 * slot + 2 * hand + part, -1), template

    def record(self) -> dict[str, Any]:
        def by_station(values: Array) -> dict[str, dict[str, list[float]]]:
            return {
                name: {"R": own[:2].tolist(), "L": own[2:].tolist()}
                for name, own in zip(self.names, values.reshape(-1, 4), strict=True)
            }

        rotation = [np.sqrt(max(1 - abs(turn.mean()) ** 2, 0)) / 2 for turn in self._turns]
        weak = (self.errors.reshape(-1, 4).max(axis=1) > _WORST_ERROR) | np.less(rotation, _LEAST_ROTATION)
        return {
            "dterms": by_station(self.values),
            "dterm_errors": by_station(self.errors),
            "dterms_undetermined": [name for name, flag in zip(self.names, weak, strict=True) if flag],
        }

    def _turn(self, chunk: Visibilities, antennas: Array) -> Array:
        """e^{2iφ} of each row's station, (row, 1); zero for a station that is not solved."""
        turn, slots = np.zeros(len(antennas), complex), self._slot[antennas]
        for slot, (times, turns) in enumerate(zip(self._times, self._turns, strict=True)):
            turn[slots == slot] = np.interp(chunk.time[slots == slot], times, turns)
        return turn[:, None]

    def _terms(self, chunk: Visibilities, antennas: Array) -> tuple[Array, Array]:
        terms, turn = self.values.view(complex).reshape(-1, 2)[self._slot[antennas]], self._turn(chunk, antennas)
        return terms[:, :1] * turn, terms[:, 1:] * turn.conj()
