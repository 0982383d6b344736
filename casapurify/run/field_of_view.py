"""Choosing the pixel grid from the uv coverage, and checking one that the user chose."""

import logging
from collections.abc import Sequence

import numpy as np
from ducc0.fft import good_size

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.core.units import ANGLE, format_angle, quantity
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError, ParameterError
from casapurify.instrument.primary_beam import dish_diameter
from casapurify.likelihood.data_statistics import LENGTH_EDGES, DataStatistics

log = logging.getLogger(__name__)

_PIXELS_PER_FRINGE = 4
# In direction cosines, from horizon to horizon. An automatic field of over half of this takes it all.
_WHOLE_SKY = 2.0
_SMALLEST, _LARGEST_FOR_DISH, _LARGEST_FOR_SPACING = 64, 2560, 1024
# Baselines across a gap of this many bins (a factor of 20) join neighbours at one site of a VLBI array.
_SITE_GAP = 26


def choose_grid(
    imsize: tuple[int, int] | None,
    cell: tuple[float, float] | None,
    statistics: DataStatistics,
    observation: Observation,
    pointings: Sequence[Direction],
) -> Grid:
    if not statistics.longest[3] > 0:
        raise DataError("Every baseline has a uv distance of zero. Recompute the UVW column, with CASA's fixvis.")
    automatic = imsize is None
    if cell is None:
        # To the two digits that the log shows, so that a user can type the same cell.
        text = format_angle(1 / (_PIXELS_PER_FRINGE * statistics.longest[3]), digits=2)
        if quantity(text, ANGLE) * (side := max(imsize or (_SMALLEST,))) > _WHOLE_SKY:
            text = format_angle(_WHOLE_SKY / side, digits=3)
        cell = (quantity(text, ANGLE),) * 2
        log.info(
            "Chose cell=%s: %.1f pixels to the longest baseline's fringe", text, 1 / statistics.longest[3] / cell[0]
        )
    if imsize is None:
        if len(pointings) > 1:
            imsize = _around(pointings, cell, statistics, observation)
        else:
            imsize = (_side(cell[0], statistics, observation), _side(cell[1], statistics, observation))
        log.info("Chose imsize=%s: a field of %s", list(imsize), format_angle(imsize[0] * cell[0]))
    grid = Grid(imsize[1], imsize[0], cell[1], cell[0])
    _check(grid, statistics, automatic)
    return grid


def _side(cell: float, statistics: DataStatistics, observation: Observation) -> int:
    """The primary beam if that is a fair size; else what the shortest baselines can see."""
    dish = dish_diameter(observation)
    field = min(1.4 * LIGHT_SPEED / statistics.frequency / dish, _WHOLE_SKY) if dish else np.inf
    if field / cell > _LARGEST_FOR_DISH:
        filled = np.flatnonzero(statistics.lengths)
        gaps = [high for low, high in zip(filled, filled[1:], strict=False) if high - low > _SITE_GAP]
        first = gaps[-1] if gaps and statistics.lengths[gaps[-1] :].sum() > statistics.lengths.sum() / 2 else 0
        field = min(2.5 / _quantile(statistics.lengths[first:], 1e-3, first), _LARGEST_FOR_SPACING * cell)
    side = 16 * good_size(int(np.ceil(max(field / cell, 4 / statistics.longest[3] / cell, _SMALLEST) / 16)), True)
    return side if side * cell < _WHOLE_SKY / 2 else max(2 * int(np.ceil(_WHOLE_SKY / 2 / cell)), 8)


def _around(
    pointings: Sequence[Direction], cell: tuple[float, float], statistics: DataStatistics, observation: Observation
) -> tuple[int, int]:
    """Out to where the widest beam has fallen to a fifth, with a margin."""
    reach = np.abs([observation.centre.cosines_of(own)[:2] for own in pointings]).max(axis=0)
    radius = (
        0.92
        * LIGHT_SPEED
        / statistics.frequency
        / min(own.diameter for own in observation.stations if own.diameter > 0)
    )
    nx, ny = (
        16 * good_size(int(np.ceil(2 * (own + radius) / step / 16)), True)
        for own, step in zip(reach, cell, strict=True)
    )
    return nx, ny


def _quantile(counts: Array, share: float, first: int = 0) -> float:
    return float(LENGTH_EDGES[first + np.searchsorted(np.cumsum(counts), share * counts.sum())])


def _check(grid: Grid, statistics: DataStatistics, automatic: bool) -> None:
    cell, field = max(grid.dx, grid.dy), max(grid.nx * grid.dx, grid.ny * grid.dy)
    fringe = 1 / statistics.longest[3]
    advice = (
        f"The finest fringe is {format_angle(fringe)}; use a cell near {format_angle(fringe / _PIXELS_PER_FRINGE, 2)}"
    )
    if cell * _quantile(statistics.lengths, 0.5) > 0.75:
        raise ParameterError(f"cell={format_angle(cell)} is too coarse for most of the baselines. {advice}.")
    if field < fringe and not automatic:
        raise ParameterError(f"The field, {format_angle(field)}, is smaller than the beam. {advice}, or more pixels.")
    if field > 2.2 and not automatic:
        raise ParameterError("The field is wider than the sky. Use a smaller imsize or cell.")
    if max(statistics.longest[0] * grid.dx, statistics.longest[1] * grid.dy) > 0.505:
        log.warning("The cell undersamples the longest baselines, so sources between pixels fit badly. %s.", advice)
