"""Iterating on the middle of a large field alone, for as long as the rest of it is empty."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.imaging.method import Observer, Progress, Solution
from casapurify.imaging.path import ITERATION_LIMIT
from casapurify.likelihood.convolution import convolution
from casapurify.likelihood.likelihood import Fit, Likelihood
from casapurify.priors.detection import Detector, detection_limit, robust_deviation

log = logging.getLogger(__name__)

# A window costs extra passes over the data. It pays in a field of this many pixels, up to this share of them.
SMALLEST_FIELD, _LARGEST_SHARE = 1 << 19, 0.25
_SMALLEST_SIDE, _SIDE_STEP, _MARGIN = 256, 64, 1.2
# The first window holds what is brighter than this share of the residual's peak; sidelobes seldom are.
_BRIGHT = 0.25

Solve = Callable[[Likelihood, Array | None, Progress, Observer, Fit], Solution]


def solve_in_window(
    solve: Solve, likelihood: Likelihood, support: Array | None, progress: Progress, observer: Observer, fit: Fit
) -> Solution:
    """A working-set method: solve in a central window, and widen it until the residual shows nothing outside.

    The charge on undetected flux makes the model of an empty sky zero, so iterations there are wasted.
    """
    grid, allowed = likelihood.grid, True if support is None else support
    detector = None
    brightness = np.abs(fit.residual[0]) * allowed
    least = max(_BRIGHT * brightness.max(), detection_limit(grid.size) * robust_deviation(fit.residual[0]))
    marked = (brightness > least) | progress.pixels.any(axis=0)
    while (window := likelihood.ranks.agree(_window_around(marked, grid))).size <= _LARGEST_SHARE * grid.size:
        log.info("All that is detected lies in the central %d × %d pixels: iterating there", window.nx, window.ny)
        place = window.window_in(grid)
        inner = progress.with_pixels(_cut(progress.pixels, place))
        own_support = None if support is None else _cut(support, place)
        own_fit = Fit(_cut(fit.residual, place), fit.chi2)
        solution = solve(likelihood.cropped(window), own_support, inner, _Padding(observer, grid, window), own_fit)
        progress = _padded(solution.progress, grid, window)
        progress.major_cycles += 1
        fit = likelihood.less(progress.sky.points).fit(progress.pixels)
        detector = detector or Detector(convolution(likelihood, False), likelihood.shape, likelihood.nthreads)
        marked[place] = True
        missed = detector.outside(place, fit.residual, float(np.sqrt(solution.variance))) & allowed
        if likelihood.ranks.agree(solution.stop == ITERATION_LIMIT or not missed.any()):
            report = replace(solution.report, window=[window.nx, window.ny])
            return replace(solution, progress=progress, fit=fit, report=report)
        log.info("There is emission outside the window: widening it")
        marked |= missed
        # The weights were set while the missed emission's sidelobes lay across the window.
        progress = progress.unweighted()
    del detector
    return solve(likelihood, support, progress, observer, fit)


def _window_around(marked: Array, grid: Grid) -> Grid:
    sides = []
    for size, occupied in zip(grid.shape, (marked.any(axis=1), marked.any(axis=0)), strict=True):
        reach = np.abs(np.flatnonzero(occupied) - size // 2).max(initial=0)
        sides.append(min(max(_SIDE_STEP * (int(2 * _MARGIN * reach / _SIDE_STEP) + 1), _SMALLEST_SIDE), size))
    return grid.resized(*sides)


def _cut(image: Array, place: tuple[slice, slice]) -> Array:
    return image[..., place[0], place[1]].copy()


def _padded(progress: Progress, grid: Grid, window: Grid) -> Progress:
    return progress.with_pixels(window.padded_to(grid, progress.pixels))


@dataclass(frozen=True, eq=False)
class _Padding:
    """Shows an observer the window's model on the whole grid."""

    observer: Observer
    grid: Grid
    window: Grid

    def stepped(self, iterations: int) -> None:
        self.observer.stepped(iterations)

    def finished_round(self, stokes: str, progress: Progress) -> None:
        self.observer.finished_round(stokes, _padded(progress, self.grid, self.window))
