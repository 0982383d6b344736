"""The PSFs of the directions within a wide field."""

import math
from dataclasses import dataclass

import numpy as np

from casapurify.core.grid import Grid, Window
from casapurify.model.psf import PointSpread
from casapurify.optim.operators.toeplitz import Kernels, kernel_grid

# PSFs are made for an image this much larger than is asked for, and of so many pixels a side at least.
_ROOM = 1.5
_SMALLEST = 96
# A PSF serves a neighbouring direction while its phases are right to this many radians.
_PHASE_ERROR = 0.1


@dataclass(frozen=True, eq=False)
class _Made:
    grid: Grid
    centre: tuple[float, float]
    kernels: Kernels


class LocalPsfs:
    """The PSF towards any window of a field. Each costs a pass over the data, so neighbours share them."""

    def __init__(self, psf: PointSpread, field_grid: Grid) -> None:
        self._psf = psf
        self._field_grid = field_grid
        self._made: list[_Made] = []

    def towards(self, window: Window) -> Kernels:
        """On the window's `kernel_grid`. Ask for the largest windows first, so that one PSF serves many."""
        grid, centre = self._field_grid.placed(window)
        wanted = kernel_grid(grid)
        made = next((made for made in self._made if self._serves(made, grid, centre)), None)
        if made is None:
            psf = self._psf.towards(centre)
            if psf.is_wide(grid):
                return psf.averaged_over(grid).on(wanted)
            roomy = kernel_grid(grid.resized(*(max(int(_ROOM * side), _SMALLEST) for side in grid.shape)))
            made = _Made(roomy, centre, psf.on(roomy))
            self._made.append(made)
        # Entries that share an array must go on doing so.
        cuts = {id(kernel): kernel[wanted.window_in(made.grid)] for kernel in made.kernels.values()}
        return {pair: cuts[id(kernel)] for pair, kernel in made.kernels.items()}

    def _serves(self, made: _Made, grid: Grid, centre: tuple[float, float]) -> bool:
        wanted = kernel_grid(grid)
        phase_error = 2 * np.pi * self._psf.statistics.longest.w * grid.corner * math.dist(made.centre, centre)
        return made.grid.ny >= wanted.ny and made.grid.nx >= wanted.nx and phase_error < _PHASE_ERROR
