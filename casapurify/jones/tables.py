"""Dividing tables of known solutions out of the data, as CASA's applycal does."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.solutions import SolutionTable, WindowSolutions
from casapurify.data.stokes import hands_of
from casapurify.data.visibilities import Visibilities
from casapurify.errors import DataError
from casapurify.io.observations.source import SpectralWindow
from casapurify.jones.algebra import leaking
from casapurify.jones.correction import as_matrices, divided_by, hand_indices
from casapurify.jones.station.feeds import Feeds, can_be_turned, transformed

CASA_ORDER = "KBGDX"
"""From the correlator to the sky."""


@dataclass(frozen=True, eq=False)
class KnownCalibration:
    """A `Correction` by the `tables` in their order and then, with `parang`, by the `feeds`' rotation.

    The tables are in the hands that each station's correlations are stored in, which differ if the feeds `are_mixed`.
    Data that a table has no solution for lose their weight.
    """

    tables: Sequence[SolutionTable]
    feeds: Feeds
    are_mixed: bool
    parang: bool = False

    def __call__(self, chunk: Visibilities, window: SpectralWindow) -> Visibilities:
        for table in self.tables:
            chunk = self._divided(chunk, table, solutions_for(table, window))
        if self.parang and can_be_turned(chunk.correlations):
            hands = hands_of(chunk.correlations)
            ends = (self.feeds.rotation(chunk.time, stations, hands) for stations in (chunk.antenna1, chunk.antenna2))
            chunk = divided_by(chunk, *ends, keep_weights=True)
        return chunk

    def _divided(self, chunk: Visibilities, table: SolutionTable, window: WindowSolutions) -> Visibilities:
        numbers = station_numbers(table, self.feeds)
        ends = []
        weights = chunk.weights
        for end, stations in enumerate((chunk.antenna1, chunk.antenna2)):
            entries = table.at(window, chunk.time, numbers[stations], chunk.frequencies)
            if table.letter == "K":
                entries = np.exp(2j * np.pi * entries * (chunk.frequencies - window.frequencies[0]))
            is_known = np.isfinite(entries) & ((entries != 0) | (table.letter == "D"))
            by_hand = hands_of(chunk.correlations) and not self.are_mixed
            weights = weights * (is_known[hand_indices(chunk)[end]] if by_hand else is_known.all(axis=0))
            ends.append(np.where(is_known, entries, table.letter != "D").astype(np.complex64))
        chunk = replace(chunk, weights=weights)
        if table.is_first_order and not self.are_mixed:
            chunk = _less_leakage(chunk, *ends)
        else:
            first, second = (
                self._in_data_frame(table, entries, chunk, stations)
                for entries, stations in zip(ends, (chunk.antenna1, chunk.antenna2), strict=True)
            )
            chunk = divided_by(chunk, first, second, keep_weights=table.letter == "D")
        return replace(chunk, data=chunk.data * (chunk.weights > 0))

    def _in_data_frame(self, table: SolutionTable, entries: Array, chunk: Visibilities, stations: Array) -> Array:
        if not hands_of(chunk.correlations) and table.letter != "D" and np.array_equal(*entries):
            return entries[0]
        matrices = leaking(entries) if table.letter == "D" else entries
        if table.in_feed_frame and not self.parang:
            return self.feeds.in_sky_frame(matrices, chunk, stations)
        if self.are_mixed:
            return transformed(self.feeds.to_data_hands(stations, hands_of(chunk.correlations)), matrices)
        return matrices


def station_numbers(table: SolutionTable, feeds: Feeds) -> Array:
    """For each of the data's stations: its number in a table, by its name, or −1."""
    number_of = {name: number for number, name in enumerate(table.stations)}
    observation = feeds.observation
    names = zip(observation.stations, observation.station_names, strict=True)
    return np.array([number_of.get(station.name, number_of.get(shown, -1)) for station, shown in names])


def solutions_for(table: SolutionTable, window: SpectralWindow) -> WindowSolutions:
    """The table's window that covers these data. Gains and delays also serve other frequencies than their own."""
    middle = window.frequencies.mean()

    def distance(solutions: WindowSolutions) -> tuple[float, bool, float]:
        low, high = solutions.frequencies - solutions.widths / 2, solutions.frequencies + solutions.widths / 2
        gap = max(low.min() - window.frequencies.max(), window.frequencies.min() - high.max(), 0)
        return gap, solutions.spw != window.spw, abs(solutions.frequencies.mean() - middle)

    nearest = min(table.windows, key=distance)
    if len(nearest.frequencies) > 1 and distance(nearest)[0] > 0:
        raise DataError(
            f"A {table.letter} table of gaintable has no solutions near the {middle / 1e9:.6g} GHz of spw "
            f"{window.spw}. Leave that window out with spw, or leave the table out."
        )
    return nearest


def _less_leakage(chunk: Visibilities, first: Array, second: Array) -> Visibilities:
    """V_pq − d_ap·V_qq − V_pp·conj(d_bq), for the cross-hands."""
    matrices = as_matrices(chunk, chunk.data, present=chunk.weights > 0)
    for hand, other in ((0, 1), (1, 0)):
        matrices[hand, other] -= first[hand] * matrices[other, other] + matrices[hand, hand] * second[other].conj()
    return replace(chunk, data=matrices[hand_indices(chunk)])
