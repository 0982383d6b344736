"""The PSFs of the directions within a wide field."""

import math
from dataclasses import replace

import numpy as np

from casapurify.core.grid import Grid, Window
from casapurify.core.lending import map_with_partner
from casapurify.core.ranks import ALONE
from casapurify.likelihood.convolution import WIDE_FIELD_PHASE, averaged_over_field, seen_from
from casapurify.likelihood.likelihood import Likelihood
from casapurify.optim.operators.toeplitz import Kernels, kernel_grid

# PSFs are made this much wider than is asked for, and serve while their phases are right to this many radians.
_ROOM, _SMALLEST, _PHASE_ERROR = 1.5, 96, 0.1


_Place = tuple[Grid, tuple[float, float]]
"""A grid, and the l and m of its centre."""


class LocalPsfs:
    """The PSFs of a window's own direction. Each costs a pass, so neighbours share them.

    Every rank makes the same calls and knows all their places, but keeps only those that its own windows use.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._team, self._apart = likelihood.ranks.team, likelihood.ranks.copies.size > 1
        self._likelihood = replace(likelihood, ranks=ALONE) if self._apart else likelihood
        self._places, self._made = list[_Place](), dict[_Place, Kernels]()

    def prepare(self, windows: list[tuple[Window, int]]) -> None:
        """For all the windows, each with its rank. PSFs that serve none of them are dropped."""
        wanted, known = [set[_Place]() for _ in range(self._team.size)], len(self._places)
        for window, rank in windows:
            grid, centre = self._likelihood.grid.placed(window)
            if place := self._serving(grid, centre) or self._add(grid, centre):
                wanted[rank].add(place)
        self._make(self._places[known:], wanted)
        self._places = [place for place in self._places if any(place in own for own in wanted)]
        held = self._team.collect(set(self._made))
        given = self._first_here(held)
        parcels = [
            {place: self._made[place] for place in given & (own - has)} for own, has in zip(wanted, held, strict=True)
        ]
        for parcel in self._team.exchange(parcels):
            self._made.update(parcel)
        self._made = {place: self._made[place] for place in wanted[self._team.rank]}

    def at(self, window: Window, rank: int) -> Kernels:
        """For one that has been prepared. It is empty except on its rank."""
        (grid, centre), is_own = self._likelihood.grid.placed(window), rank == self._team.rank
        if place := self._serving(grid, centre):
            return _cut(self._made[place], kernel_grid(grid).window_in(place[0])) if is_own else {}
        if self._apart and not is_own:
            return {}
        # Ranks that share the samples must all take part.
        kernels = averaged_over_field(seen_from(self._likelihood, grid, centre)).kernels(kernel_grid(grid))
        return kernels if is_own else {}

    def _make(self, places: list[_Place], wanted: list[set[_Place]]) -> None:
        """Ranks with the same samples take whole PSFs, and others their own rows of each."""
        if self._apart:
            own = self._first_here(wanted)
            places = [place for place in places if place in own]
        ranks = self._team if self._apart else ALONE
        made = map_with_partner(ranks, lambda place: seen_from(self._likelihood, *place).kernels(place[0]), places)
        self._made.update(zip(places, made, strict=True))

    def _first_here(self, by_rank: list[set[_Place]]) -> set[_Place]:
        """This rank's, less those that an earlier rank has too."""
        return by_rank[self._team.rank].difference(*by_rank[: self._team.rank])

    def _add(self, grid: Grid, centre: tuple[float, float]) -> _Place | None:
        """None if the grid is too wide for the PSF of any one direction."""
        if seen_from(self._likelihood, grid, centre).w_phase > WIDE_FIELD_PHASE:
            return None
        roomy = kernel_grid(grid.resized(*(max(int(_ROOM * side), _SMALLEST) for side in grid.shape)))
        self._places.append(place := (roomy, centre))
        return place

    def _serving(self, grid: Grid, centre: tuple[float, float]) -> _Place | None:
        wanted, turn = kernel_grid(grid), 2 * np.pi * self._likelihood.statistics.longest[2] * grid.corner
        for own, place in self._places:
            if own.ny >= wanted.ny and own.nx >= wanted.nx and turn * math.dist(place, centre) < _PHASE_ERROR:
                return own, place
        return None


def _cut(kernels: Kernels, window: Window) -> Kernels:
    cuts = {id(kernel): kernel[window] for kernel in kernels.values()}
    return {pair: cuts[id(kernel)] for pair, kernel in kernels.items()}
