"""The PSFs of the directions within a wide field."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window
from casapurify.likelihood.convolution import WIDE_FIELD_PHASE, averaged_over_field, seen_from
from casapurify.likelihood.likelihood import Likelihood
from casapurify.operators.toeplitz import Kernels, kernel_grid

# PSFs are made this much wider than is asked for, and serve while their phases are right to this many radians.
_ROOM, _SMALLEST, _PHASE_ERROR = 1.5, 96, 0.1


class LocalPsfs:
    """The PSFs of a window's own direction. Each costs a pass, so neighbours share them."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, self._made = likelihood, list[tuple[Grid, Array, Kernels]]()

    def at(self, window: Window) -> Kernels:
        grid, centre = self._likelihood.grid.placed(window)
        wanted, turn = kernel_grid(grid), 2 * np.pi * self._likelihood.statistics.longest[2] * grid.corner
        for own, place, kernels in self._made:
            if own.ny >= wanted.ny and own.nx >= wanted.nx and turn * np.hypot(*(place - centre)) < _PHASE_ERROR:
                return _cut(kernels, wanted.window_in(own))
        part = seen_from(self._likelihood, grid, centre)
        if part.w_phase > WIDE_FIELD_PHASE:
            return averaged_over_field(part).kernels(wanted)
        own = kernel_grid(grid.resized(*(max(int(_ROOM * side), _SMALLEST) for side in grid.shape)))
        self._made.append((own, np.array(centre), kernels := part.kernels(own)))
        return _cut(kernels, wanted.window_in(own))


def _cut(kernels: Kernels, window: Window) -> Kernels:
    cuts = {id(kernel): kernel[window] for kernel in kernels.values()}
    return {pair: cuts[id(kernel)] for pair, kernel in kernels.items()}
