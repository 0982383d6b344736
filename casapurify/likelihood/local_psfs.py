"""The PSFs of the directions within a wide field."""

import math
from dataclasses import replace

import numpy as np

from casapurify.core.grid import Grid, Window
from casapurify.core.ranks import ALONE
from casapurify.likelihood.convolution import WIDE_FIELD_PHASE, averaged_over_field, seen_from
from casapurify.likelihood.likelihood import Likelihood
from casapurify.operators.toeplitz import Kernels, kernel_grid

# PSFs are made this much wider than is asked for, and serve while their phases are right to this many radians.
_ROOM, _SMALLEST, _PHASE_ERROR = 1.5, 96, 0.1


_Place = tuple[Grid, tuple[float, float]]
"""A grid, and the l and m of its centre."""


class LocalPsfs:
    """The PSFs of a window's own direction. Each costs a pass, so neighbours share them."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = replace(likelihood, ranks=ALONE) if likelihood.ranks.copies.size > 1 else likelihood
        self._shared, self._places, self._made = likelihood.by_rows, list[_Place](), list[Kernels]()

    def prepare(self, windows: list[Window]) -> None:
        """On every rank, for all the windows of all of them. PSFs that serve none of those are dropped."""
        places = list(map(self._likelihood.grid.placed, windows))
        used = sorted({number for own in places if (number := self._serving(*own)) is not None})
        self._places, self._made = [self._places[n] for n in used], [self._made[n] for n in used]
        for grid, centre in places:
            narrow = seen_from(self._likelihood, grid, centre).w_phase <= WIDE_FIELD_PHASE
            if narrow and self._serving(grid, centre) is None:
                roomy = grid.resized(*(max(int(_ROOM * side), _SMALLEST) for side in grid.shape))
                self._places.append((kernel_grid(roomy), centre))
                self._made.append(seen_from(self._shared, *self._places[-1]).kernels(kernel_grid(roomy)))

    def at(self, window: Window) -> Kernels:
        """For one that has been prepared."""
        grid, centre = self._likelihood.grid.placed(window)
        if (number := self._serving(grid, centre)) is None:
            return averaged_over_field(seen_from(self._likelihood, grid, centre)).kernels(kernel_grid(grid))
        return _cut(self._made[number], kernel_grid(grid).window_in(self._places[number][0]))

    def _serving(self, grid: Grid, centre: tuple[float, float]) -> int | None:
        wanted, turn = kernel_grid(grid), 2 * np.pi * self._likelihood.statistics.longest[2] * grid.corner
        for number, (own, place) in enumerate(self._places):
            if own.ny >= wanted.ny and own.nx >= wanted.nx and turn * math.dist(place, centre) < _PHASE_ERROR:
                return number
        return None


def _cut(kernels: Kernels, window: Window) -> Kernels:
    cuts = {id(kernel): kernel[window] for kernel in kernels.values()}
    return {pair: cuts[id(kernel)] for pair, kernel in kernels.items()}
