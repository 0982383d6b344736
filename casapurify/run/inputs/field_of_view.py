"""Choosing the pixel grid from the uv coverage, and checking one that the user chose."""

import logging
import math
from collections.abc import Sequence

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.core.units import ANGLE, format_angle, quantity
from casapurify.data.statistics import LENGTH_EDGES, DataStatistics
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError, ParameterError
from casapurify.jones.beams.primary_beam import dish_diameter
from casapurify.run.vlbi.site_baselines import SiteGap

log = logging.getLogger(__name__)

_PIXELS_PER_FRINGE = 4
# In direction cosines, from horizon to horizon. An automatic field of over half of this takes it all.
_WHOLE_SKY = 2.0
# The pixels on a side of an automatic field: the fewest, the most for a primary beam, and the most otherwise.
_SMALLEST = 64
_LARGEST_FOR_DISH = 2560
_LARGEST_FOR_SPACING = 1024
# In wavelengths over the diameter: the side of a field that holds a dish's beam, and the radius at which the beam has
# fallen to a fifth, with a margin.
_BEAM_FIELD = 1.4
_MOSAIC_RADIUS = 0.92
# The field of a compact source has at least so many pixels on a side, and so many to a fringe.
_COMPACT_PIXELS = 80
_COMPACT_PIXELS_PER_FRINGE = 6


def choose_grid(
    imsize: tuple[int, int] | None,
    cell: tuple[float, float] | None,
    statistics: DataStatistics,
    observation: Observation,
    pointings: Sequence[Direction],
) -> Grid:
    if not statistics.longest.distance > 0:
        raise DataError("Every baseline has a uv distance of zero. Recompute the UVW column, with CASA's fixvis.")
    is_automatic = imsize is None
    dx, dy = cell or (_cell(statistics, side=max(imsize or (_SMALLEST,))),) * 2
    if imsize is None:
        if len(pointings) > 1:
            reach_east, reach_north = _mosaic_reach(pointings, statistics, observation)
            imsize = good_side(2 * reach_east / dx), good_side(2 * reach_north / dy)
        else:
            imsize = _side(dx, statistics, observation), _side(dy, statistics, observation)
        log.info("Chose imsize=%s: a field of %s", list(imsize), format_angle(imsize[0] * dx))
    grid = Grid(ny=imsize[1], nx=imsize[0], dy=dy, dx=dx)
    _check(grid, statistics, is_automatic)
    return grid


def grid_of_width(width: float, cell: tuple[float, float] | None, statistics: DataStatistics) -> Grid:
    """For a source that a field of so many radians holds. Such an image is finer than the beam."""
    finest = min(width / _COMPACT_PIXELS, 1 / statistics.longest.distance / _COMPACT_PIXELS_PER_FRINGE)
    dx, dy = cell or (quantity(format_angle(finest, digits=2), ANGLE),) * 2
    # The cell has been rounded, which should not cost a larger side.
    grid = Grid(ny=good_side(0.97 * width / dy), nx=good_side(0.97 * width / dx), dy=dy, dx=dx)
    log.info("Chose imsize=%s and cell=%s, which hold the source", [grid.nx, grid.ny], format_angle(dx))
    _check(grid, statistics, is_automatic=True)
    return grid


def _cell(statistics: DataStatistics, side: int) -> float:
    """To the digits that the log shows, so that a user can type the same cell."""
    fringe = 1 / statistics.longest.distance
    text = format_angle(fringe / _PIXELS_PER_FRINGE, digits=2)
    if quantity(text, ANGLE) * side > _WHOLE_SKY:
        text = format_angle(_WHOLE_SKY / side, digits=3)
    cell = quantity(text, ANGLE)
    log.info("Chose cell=%s: %.1f pixels to the longest baseline's fringe", text, fringe / cell)
    return cell


def _side(cell: float, statistics: DataStatistics, observation: Observation) -> int:
    """For the primary beam if that is a fair size, and else for what the shortest baselines can see."""
    dish = dish_diameter(observation)
    width = min(_BEAM_FIELD * LIGHT_SPEED / statistics.frequency / dish, _WHOLE_SKY) if dish else np.inf
    if width / cell > _LARGEST_FOR_DISH:
        width = min(2.5 / _shortest_between_sites(statistics.lengths), _LARGEST_FOR_SPACING * cell)
    side = good_side(max(width / cell, 4 / statistics.longest.distance / cell, _SMALLEST))
    return side if side * cell < _WHOLE_SKY / 2 else max(2 * math.ceil(_WHOLE_SKY / 2 / cell), 8)


def _shortest_between_sites(lengths: Array) -> float:
    """In wavelengths, apart from a very few."""
    gap = SiteGap.of(lengths)
    first = int(np.searchsorted(LENGTH_EDGES, gap.between)) if gap else 0
    return _quantile(lengths[first:], 1e-3, first)


def _mosaic_reach(pointings: Sequence[Direction], statistics: DataStatistics, observation: Observation) -> Array:
    """To the east and to the north, with the widest beam around the farthest pointing."""
    smallest_dish = min(station.diameter for station in observation.stations if station.diameter > 0)
    offsets = [observation.centre.cosines_of(pointing)[:2] for pointing in pointings]
    return np.abs(offsets).max(axis=0) + _MOSAIC_RADIUS * LIGHT_SPEED / statistics.frequency / smallest_dish


def good_side(least: float) -> int:
    """One that suits the wavelets' four levels and the FFTs."""
    return 16 * fft.good_size(math.ceil(least / 16), True)


def _quantile(counts: Array, share: float, first: int = 0) -> float:
    """Of the baselines' lengths, from their counts in the bins from `first` on."""
    return float(LENGTH_EDGES[first + np.searchsorted(np.cumsum(counts), share * counts.sum())])


def _check(grid: Grid, statistics: DataStatistics, is_automatic: bool) -> None:
    cell = max(grid.dx, grid.dy)
    width = max(grid.nx * grid.dx, grid.ny * grid.dy)
    fringe = 1 / statistics.longest.distance
    advice = (
        f"The finest fringe is {format_angle(fringe)}; use a cell near {format_angle(fringe / _PIXELS_PER_FRINGE, 2)}"
    )
    if cell * _quantile(statistics.lengths, 0.5) > 0.75:
        raise ParameterError(f"cell={format_angle(cell)} is too coarse for most of the baselines. {advice}.")
    if width < fringe and not is_automatic:
        raise ParameterError(f"The field, {format_angle(width)}, is smaller than the beam. {advice}, or more pixels.")
    if width > 1.1 * _WHOLE_SKY and not is_automatic:
        raise ParameterError("The field is wider than the sky. Use a smaller imsize or cell.")
    if max(statistics.longest.u * grid.dx, statistics.longest.v * grid.dy) > 0.505:
        log.warning("The cell undersamples the longest baselines, so sources between pixels fit badly. %s.", advice)
