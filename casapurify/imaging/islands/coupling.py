"""What distant parts of a field do to each other through the short baselines, on a coarse grid."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED, Grid, Window
from casapurify.data.products import Products
from casapurify.model.fast_normal import Share
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.optim.operators.toeplitz import Toeplitz, kernel_grid, stacked

# The grid has no more nodes than this on a side.
_MOST_NODES = 300
# Its baselines have about this w-phase in radians at most.
_W_PHASE = 1.0
_PSF_ACCURACY = 1e-3


class Coupling:
    """PᵀTP, where P divides pixels among the nodes bilinearly and T convolves with the short baselines' PSF.

    Those baselines have few independent samples, so parts that are fitted alone would all take up the same ones.
    Images have the Stokes planes of each of the data's `shares` in turn.
    """

    def __init__(self, data: VisibilityTerm, shares: Sequence[Share]) -> None:
        grid = data.grid
        reach = data.statistics.longest.distance * _W_PHASE / max(data.w_phase, _W_PHASE)
        self._steps = [
            max(math.ceil(size / _MOST_NODES), int(1 / (4 * reach * cell)), 2)
            for size, cell in zip(grid.shape, (grid.dy, grid.dx), strict=True)
        ]
        down, along = self._steps
        coarse = Grid(grid.ny // down + 2, grid.nx // along + 2, grid.dy * down, grid.dx * along)
        psfs = [
            replace(
                share.psf, samples=share.psf.samples.expand(partial(_short_baselines, coarse)), accuracy=_PSF_ACCURACY
            )
            for share in shares
        ]
        self._convolution = Toeplitz(coarse, stacked([psf.on(kernel_grid(coarse)) for psf in psfs]))
        self.shape = len(shares) * data.stokes_planes, *coarse.shape

    def effect(self, moves: Iterable[tuple[Window, Array]]) -> Array:
        """What changes to some windows' pixels take off the residual, on all the nodes."""
        nodes = np.zeros(self.shape, np.float32)
        for window, move in moves:
            (rows, down), (columns, along) = self._interpolation(window)
            nodes[:, rows, columns] += down @ move @ along.T
        return self._convolution.forward(nodes)

    def on_pixels(self, window: Window, effect: Array) -> Array:
        """An effect, as a window's pixels see it."""
        (rows, down), (columns, along) = self._interpolation(window)
        return down.T @ effect[:, rows, columns] @ along

    def _interpolation(self, window: Window) -> list[tuple[slice, Array]]:
        return [_nodes_around(span.start, span.stop, step) for span, step in zip(window, self._steps, strict=True)]


@lru_cache(1024)
def _nodes_around(start: int, stop: int, step: int) -> tuple[slice, Array]:
    """Those around some pixels of an axis, and their shares (node, pixel)."""
    nodes = slice(start // step, (stop - 1) // step + 2)
    apart = np.arange(nodes.start, nodes.stop)[:, None] - np.arange(start, stop) / step
    return nodes, np.maximum(1 - np.abs(apart), 0).astype(np.float32)


def _short_baselines(coarse: Grid, chunk: Products) -> Iterator[Products]:
    """The rows that the coarse grid samples, with tapered weights."""
    cycles_a_metre = np.array([coarse.dx, coarse.dy]) * chunk.frequencies.min() / LIGHT_SPEED
    short = chunk.rows(np.flatnonzero((np.abs(chunk.uvw[:, :2]) * cycles_a_metre).max(axis=1) < 0.5))
    if short.size:
        taper = _taper(np.abs(short.u) * coarse.dx) * _taper(np.abs(short.v) * coarse.dy)
        yield replace(short, weights=short.weights * taper.astype(np.float32))


def _taper(cycles: Array) -> Array:
    """By cycles per node: it undoes the blur of P and Pᵀ, and falls to zero at the grid's limit."""
    cycles = np.minimum(cycles, 0.5)
    return np.cos(2 * np.pi * np.maximum(cycles - 0.25, 0)) ** 2 / np.sinc(cycles) ** 4
