"""One island of a large field, from one round of the field to the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array, largest
from casapurify.core.grid import Window
from casapurify.core.windows import shape_of
from casapurify.imaging.paths.expansion import error_size
from casapurify.imaging.progress import Progress
from casapurify.imaging.schedule import ISLANDS, PENALISED
from casapurify.model.fit import Fit
from casapurify.optim.operators.toeplitz import Kernels
from casapurify.optim.solvers.quadratic import dot
from casapurify.optim.solvers.solver import Duals

# What an island costs however small it is, in pixels.
_OVERHEAD = 9000


@dataclass(frozen=True, eq=False, kw_only=True)
class IslandResult:
    """Where some iterations have brought an island. The sky of its `progress` has only the island's pixels."""

    progress: Progress
    fit: Fit
    converged: bool
    duals: Duals | None


@dataclass(eq=False)
class Island:
    window: Window
    progress: Progress
    noise: float
    """That of the field when it was last solved."""
    psfs: Sequence[Kernels] = ()
    last: IslandResult | None = None
    last_window: Window | None = None
    """The one that it had then, as it may have grown since."""
    last_move: tuple[Array, float] | None = None
    """Δ, and ΔᵀNΔ."""

    @property
    def cost(self) -> int:
        return _OVERHEAD + math.prod(shape_of(self.window))

    def is_at_rest(self, image: Array, residual: Array, noise: float) -> bool:
        """Whether it has converged on what is still its problem. The image and the residual are the field's."""
        last = self.last
        if not (last and last.converged and np.array_equal(last.progress.sky.image, image[:, *self.window])):
            return False
        disturbance = error_size(residual[0, *self.window] - last.fit.residual[0])
        # What it has converged with is how well it can be fitted.
        most = ISLANDS.disturbed * max(noise, error_size(last.fit.residual[0]))
        return disturbance < most and last.fit.thermal_noise < noise * (1 + PENALISED.steady)

    def accept(self, result: IslandResult, image: Array, residual: Array, noise: float) -> IslandResult:
        """Take a result, or a part of the way to it if the island is swinging to and fro.

        Islands that all fit the same ripple overshoot together, and each then takes its last move back.
        """
        start = image[:, *self.window]
        move = result.progress.sky.image - start
        effect = residual[:, *self.window].astype(np.float32) - result.fit.residual
        last_move, last_size = self.last_move or (move, 0.0)
        taken_back = -dot(last_move, effect) if last_move.shape == move.shape else 0.0
        if taken_back > 0 and taken_back**2 > ISLANDS.swinging**2 * last_size * dot(move, effect) > 0:
            # If each swing were a fixed share of the last, this is where they would end.
            share = np.float32(max(last_size / (last_size + taken_back), 0.5))
            result = replace(
                result,
                progress=replace(result.progress, sky=result.progress.sky.with_image(start + share * move)),
                fit=replace(result.fit, residual=result.fit.residual + (1 - share) * effect),
                converged=result.converged and largest(effect) < ISLANDS.slight * noise,
            )
            move, effect = share * move, share * effect
        self.progress = result.progress
        self.noise = noise
        self.last = result
        self.last_window = self.window
        self.last_move = move, dot(move, effect)
        return result
