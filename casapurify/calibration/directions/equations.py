"""The normal equations of a term that varies with direction, for each slot, from Stokes I."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.products import Products
from casapurify.data.stream import Stream
from casapurify.data.views import SINGLE_DISH
from casapurify.jones.directions.effects import Effects, Pose
from casapurify.jones.directions.light_curves import LightCurves
from casapurify.jones.directions.sightings import Directions, Sightings
from casapurify.jones.directions.source_gains import by_log_gains
from casapurify.jones.directions.term import DirectionTerm, Look, SolutionTimes
from casapurify.model.sky_parts import Part, SkyDivider, directions_of


class SlotEquations(NamedTuple):
    """χ² changes by δᵀHδ − 2gᵀδ. The unknowns are those of each station in turn, and then the shared ones."""

    hessians: Array  # (slot, unknown, unknown)
    gradients: Array
    is_gain: Array
    """Whether each unknown is a free gain's."""
    chi2: float
    freedom: float
    """The number of real measurements."""
    row_variance: float
    """The variance of each row's residual along the model. It has the errors that the channels share."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _Piece:
    """The rows of one slot of one chunk. Arrays are (row, channel), after any axis of the directions."""

    slot: int
    seen: Sightings
    time: Array
    pose: Pose | None
    bare: Array
    roots: Array
    """Of the weights."""
    remainder: Array
    """The data less the rest of the sky."""


class BrightSky:
    """Some `parts` of a sky, with the `residuals` that the whole of it leaves through the `effects` as they stand.

    `frequency` is the band's middle, and `are_power_laws` says that the sky's spectra have a slope and no curvature.
    """

    def __init__(
        self,
        residuals: Stream[Products],
        parts: Sequence[Part],
        effects: Effects,
        *,
        divider: SkyDivider,
        times: SolutionTimes,
        stations: int,
        frequency: float,
        are_power_laws: bool,
    ) -> None:
        self.frequency = frequency
        self.are_power_laws = are_power_laws
        self.directions: Directions = directions_of(parts)
        self.times = times
        self.stations = stations
        self._parts = parts
        self._divider = divider
        self._pieces = residuals.expand(lambda chunk: self._split(chunk, effects)).kept()

    def equations(
        self, effects: Effects, term: DirectionTerm, log_gains: Array | None, spectra_about: float | None = None
    ) -> SlotEquations:
        """For one of the terms. With `log_gains` (slot, station), each station's a and θ follow its other unknowns.

        With a frequency ν₀, the last unknowns change each part's log flux by 1, by ln(ν/ν₀) and by its square.
        """
        sums: list[Array] = []

        def add(piece: _Piece) -> None:
            look = self._look(piece, effects, log_gains)
            fluxes = effects.fluxes(piece.time, self.directions)[..., None]
            model = np.sum(look.visibilities * fluxes, axis=0)
            by_station, shared = term.derivatives(look if isinstance(term, LightCurves) else _scaled(look, fluxes))
            none = np.zeros((2, 0, *model.shape), np.complex64)
            local = [none if by_station is None else by_station, none if log_gains is None else by_log_gains(model)]
            of_sky = []
            if spectra_about:
                logs = np.log(piece.seen.frequencies / spectra_about).astype(np.float32)
                of_sky = [look.visibilities * (fluxes * logs**power) for power in range(3)]
            columns = np.concatenate([none[0] if shared is None else shared, *of_sky, (piece.remainder - model)[None]])
            matrix = _products(np.concatenate(local, axis=1), columns, piece, self.stations)
            if not sums:
                sums.extend([np.zeros((len(self.times), *matrix.shape)), np.zeros(3), np.array(local[0].shape[1])])
            sums[0][piece.slot] += matrix
            along = np.sum(piece.roots**2 * columns[-1] * model.conj(), axis=1)
            power = np.sum(np.abs(piece.roots * model) ** 2, axis=1)
            sums[1] += (
                2 * np.count_nonzero(piece.roots),
                np.sum(np.abs(along) ** 2 / (power + 1e-30)),
                2 * np.count_nonzero(power),
            )

        self._pieces.accumulate(add)
        gathered = list(filter(None, self._pieces.holders.gather(sums)))
        matrices, (count, squares, rows) = (np.sum([part[number] for part in gathered], axis=0) for number in range(2))
        each = int(gathered[0][2]) + 2
        unknowns = np.arange(matrices.shape[1] - 1)
        is_gain = (unknowns < each * self.stations) & (unknowns % each >= each - 2) & (log_gains is not None)
        return SlotEquations(
            matrices[:, :-1, :-1],
            matrices[:, :-1, -1],
            is_gain,
            float(matrices[:, -1, -1].sum()),
            count,
            squares / max(rows, 1),
        )

    def _split(self, chunk: Products, effects: Effects) -> Iterator[_Piece]:
        weights = chunk.coupling(0, 0)
        if weights is None or chunk.view == SINGLE_DISH:
            return
        residual = chunk.to_stokes(chunk.data * chunk.weights)[0] / np.where(weights > 0, weights, 1)
        bare = np.array([part.intensity(self._divider.bare, chunk) for part in self._parts])
        if effects.beams is None:
            bare *= self._divider.usual(chunk, self.directions.places).T[:, None]
        pose = effects.beams.pose(Sightings.of(chunk)) if effects.beams else None
        slots = self.times.slots(chunk.time)
        order = np.argsort(slots, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(slots[order])) + 1):
            seen = Sightings.of(chunk.rows(rows))
            piece = _Piece(
                slot=int(slots[rows[0]]),
                seen=seen,
                time=chunk.time[rows],
                pose=pose and pose.at(seen),
                bare=bare[:, rows],
                roots=np.sqrt(weights[rows] * np.float32(chunk.unit)),
                remainder=residual[rows],
            )
            fluxes = effects.fluxes(piece.time, self.directions)[..., None]
            piece.remainder[:] += np.sum(self._look(piece, effects, None).visibilities * fluxes, axis=0)
            yield piece

    def _look(self, piece: _Piece, effects: Effects, log_gains: Array | None) -> Look:
        seen, pose, places = piece.seen, piece.pose, self.directions.places
        factors, errors = effects.factors(seen, self.directions), effects.errors(seen)
        if log_gains is not None:
            factors = factors * np.exp(log_gains[piece.slot, seen.station, None]).astype(np.complex64)

        def gains(move: Array) -> Array:
            shape = len(places), len(seen.time), len(seen.frequencies)
            return factors * pose.mean(places, errors + move) if pose else np.broadcast_to(factors, shape)

        return Look(seen=seen, directions=self.directions, bare=piece.bare, gains=gains(np.zeros(2)), moved=gains)


def _scaled(look: Look, fluxes: Array) -> Look:
    if (fluxes == 1).all():
        return look
    return Look(seen=look.seen, directions=look.directions, bare=look.bare * fluxes, gains=look.gains, moved=look.moved)


def _products(local: Array, shared: Array, piece: _Piece, stations: int) -> Array:
    """The weighted inner products of all the columns: `local` (end, k, row, channel) and `shared` (n, row, channel)."""
    each, rows = local.shape[1:3]
    first = stations * each
    total = np.zeros((first + len(shared),) * 2)
    shared = np.ascontiguousarray(shared * piece.roots).view(np.float32)
    total[first:, first:] = shared.reshape(len(shared), -1) @ shared.reshape(len(shared), -1).T
    if not each:
        return total
    local = np.ascontiguousarray(local * piece.roots).view(np.float32).reshape(2 * each, rows, -1).swapaxes(0, 1)
    ends = piece.seen.station[np.column_stack([piece.seen.first, piece.seen.second])]
    unknowns = (each * ends[..., None] + np.arange(each)).reshape(rows, -1)
    others = np.column_stack([unknowns, np.broadcast_to(first + np.arange(len(shared)), (rows, len(shared)))])
    products = np.concatenate([local @ local.swapaxes(1, 2), local @ shared.transpose(1, 2, 0)], axis=2)
    cells = unknowns[:, :, None] * len(total) + others[:, None]
    total[:first] = np.bincount(cells.ravel(), products.ravel(), first * len(total)).reshape(first, -1)
    total[first:, :first] = total[:first, first:].T
    return total
