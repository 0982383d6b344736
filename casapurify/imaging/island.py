"""One island of a large field: what every rank knows of it, and what its own rank keeps between cycles."""

from dataclasses import dataclass, field, replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.imaging.method import Progress, Solution
from casapurify.imaging.penalised import error_size
from casapurify.imaging.schedule import ISLANDS, PENALISED
from casapurify.optim.operators.toeplitz import Kernels
from casapurify.optim.solvers.quadratic import dot
from casapurify.optim.solvers.solver import Duals
from casapurify.points.cutout import Cutout


@dataclass(eq=False)
class Kept:
    """Plain data, so that the island can go to another rank."""

    psfs: list[Kernels] = field(default_factory=list)
    duals: tuple[Duals, Window] | None = None  # of its last solver, and the window that it had then
    solution: Solution | None = None
    last_move: tuple[Array, float] | None = None  # Δ, and ΔᵀNΔ

    def take(self, start: Cutout, solution: Solution, noise: float) -> Solution:
        """A cycle's solution, or a part of the way to it if the island is swinging to and fro.

        Islands that all fit the same ripple overshoot together, and each then takes its last move back.
        """
        move, effect = solution.sky.pixels - start.pixels, start.residual - solution.fit.residual
        last, size = self.last_move or (move, 0.0)
        back = -dot(last, effect) if last.shape == move.shape else 0.0
        if back > 0 and back**2 > ISLANDS.swinging**2 * size * dot(move, effect) > 0:
            # With each swing a fixed share of the last, this is where they would end.
            share, slight = max(size / (size + back), 0.5), np.abs(effect).max() < ISLANDS.slight * noise
            move, effect = move * np.float32(share), effect * np.float32(share)
            solution = replace(
                solution, progress=solution.progress.with_pixels(start.pixels + move),
                fit=replace(solution.fit, residual=start.residual - effect), converged=solution.converged and slight,
            )  # fmt: skip
        self.solution, self.last_move = solution, (move, dot(move, effect))
        return solution

    def rests(self, now: Cutout, noise: float) -> bool:
        last = self.solution
        if not (last and last.converged and np.array_equal(last.sky.pixels, now.pixels)):
            return False
        error = error_size(now.residual[0] - last.fit.residual[0])
        return bool(error < ISLANDS.coupling * noise and last.variance < (noise * (1 + PENALISED.steady)) ** 2)


@dataclass(eq=False)
class Island:
    window: Window
    lane: int
    progress: Progress
    sigma: float  # the noise in its last cycle
    kept: Kept = field(default_factory=Kept)  # empty except on its lane's rank
