"""The data term of one part of a field, with all the rest held still. It needs no pass over the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window
from casapurify.core.timing import Stopwatch
from casapurify.likelihood.convolution import WIDE_FIELD_PHASE, averaged_over_field, completed, convolution, seen_from
from casapurify.likelihood.likelihood import Fit, Likelihood
from casapurify.operators.normal import Normal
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Local(Likelihood):
    """χ²(x) = χ²(a) − 2rᵀΔ + ΔᵀNΔ with Δ = x − a, for the `known` fit at the `anchor` a, and N from the `psfs`."""

    psfs: Kernels
    anchor: Array
    known: Fit
    elsewhere: Callable[[], Array]
    """What the rest of the field has taken off the residual since."""

    @classmethod
    def of(
        cls, whole: Likelihood, window: Window, psfs: Kernels, pixels: Array, fit: Fit, elsewhere: Callable[[], Array]
    ) -> "Local":
        """`pixels` and their `fit` are the whole field's."""
        mueller, nuisance, cut = whole.mueller, whole.nuisance, (..., *window)
        if mueller and mueller.matrix.shape[-2:] == whole.grid.shape:
            mueller = replace(mueller, matrix=mueller.matrix[cut])
        return cls(
            whole.grid.placed(window)[0], tuple, whole.statistics, Stopwatch(), mueller=mueller, psfs=psfs,
            nuisance=nuisance and replace(nuisance, modes=nuisance.modes[cut].copy()), elsewhere=elsewhere,
            anchor=pixels[cut].copy(), known=Fit(fit.residual[cut].astype(np.float32), fit.chi2),
        )  # fmt: skip

    @property
    def w_phase(self) -> float:
        return 0.0

    @property
    def is_foreseeable(self) -> bool:
        return False

    def kernels(self, grid: Grid, w_terms: bool = False) -> Kernels:
        return self.psfs

    def fit(self, model: Array) -> Fit:
        move = model - self.anchor
        residual = self.known.residual - self._normal.forward(move)
        return Fit(
            residual - self.elsewhere(),
            max(self.known.chi2 - np.sum(move * (residual + self.known.residual), dtype=float), 0.0),
        )

    @cached_property
    def _normal(self) -> Normal:
        return completed(convolution(self), self)
