"""What distant parts of a field do to each other through the short baselines, on a coarse grid."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED, Grid, Window
from casapurify.data.stokes import Products
from casapurify.data.visibilities import in_wavelengths
from casapurify.likelihood.likelihood import Likelihood
from casapurify.likelihood.view_sum import shares_of
from casapurify.optim.operators.toeplitz import Toeplitz, kernel_grid, stacked

# The grid has no more nodes than this on a side, and its baselines have about this w-phase in radians at most.
_MOST_NODES, _W_PHASE = 300, 1.0


class Coupling:
    """PᵀTP, where P shares pixels among the nodes bilinearly and T convolves with the short baselines' PSF.

    Those baselines have few independent samples, so parts that are fitted alone all take up the same ones.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        grid, reach = likelihood.grid, likelihood.statistics.longest[3] * _W_PHASE / max(likelihood.w_phase, _W_PHASE)
        self._steps = [
            max(-(-size // _MOST_NODES), int(1 / (4 * reach * step)), 2)
            for size, step in zip(grid.shape, (grid.dy, grid.dx), strict=True)
        ]
        down, along = self._steps
        coarse = Grid(grid.ny // down + 2, grid.nx // along + 2, grid.dy * down, grid.dx * along)

        def chunks(share: Likelihood) -> Iterator[Products]:
            for chunk in share.chunks():
                cycles = np.abs(chunk.uvw[:, :2]) * [coarse.dx, coarse.dy]
                if (rows := cycles.max(axis=1) * chunk.frequencies.min() / LIGHT_SPEED < 0.5).any():
                    u, v = in_wavelengths(cycles[rows].T, chunk.frequencies)
                    weights = chunk.weights[:, rows] * (_taper(u) * _taper(v)).astype(np.float32)
                    yield replace(chunk, uvw=chunk.uvw[rows], data=weights, weights=weights, origins=None, layout=())

        kernels = [
            replace(share, grid=coarse, chunks=partial(chunks, share), accuracy=1e-3).kernels(kernel_grid(coarse))
            for share in (own.by_rows for _, _, own in shares_of(likelihood))
        ]
        self._normal = Toeplitz(coarse, stacked(kernels))
        self.shape = len(kernels) * len(likelihood.statistics.weights), *coarse.shape

    def effect(self, moves: Iterable[tuple[Window, Array]]) -> Array:
        """What moves of some windows' pixels, as they are `Seen`, take off the residual, on all the nodes."""
        nodes = np.zeros(self.shape, np.float32)
        for window, move in moves:
            (rows, down), (columns, along) = map(self._shares, window, self._steps)
            nodes[:, rows, columns] += down @ move @ along.T
        return self._normal.forward(nodes)

    def around(self, window: Window, effect: Array) -> Array:
        """The part of an effect that a window sees."""
        return effect[:, *(self._shares(own, step)[0] for own, step in zip(window, self._steps, strict=True))]

    def on_pixels(self, window: Window, around: Array) -> Array:
        (_, down), (_, along) = map(self._shares, window, self._steps)
        return down.T @ around @ along

    @staticmethod
    def _shares(pixels: slice, step: int) -> tuple[slice, Array]:
        """The nodes around some pixels, and their shares (node, pixel)."""
        return _shares(pixels.start, pixels.stop, step)


@lru_cache(1024)
def _shares(start: int, stop: int, step: int) -> tuple[slice, Array]:
    nodes = slice(start // step, (stop - 1) // step + 2)
    apart = np.arange(nodes.start, nodes.stop)[:, None] - np.arange(start, stop) / step
    return nodes, np.maximum(1 - np.abs(apart), 0).astype(np.float32)


def _taper(cycles: Array) -> Array:
    """By cycles per node: it undoes the blur of P and Pᵀ, and falls to zero at the grid's limit."""
    cycles = np.minimum(cycles, 0.5)
    return np.cos(2 * np.pi * np.maximum(cycles - 0.25, 0)) ** 2 / np.sinc(cycles) ** 4
