"""Choosing the facets. Smaller facets need fewer w-terms each, but every facet must visit every sample."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from casapurify.backends.facets.kaiser_bessel import padding_for
from casapurify.backends.facets.w_series import TangentPlane, series_terms
from casapurify.backends.gridder import emission_box
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window

# The measured costs of a facet, in nanoseconds.
_CELL_COST = 3.0  # One cell of one term's uv grid.
_PLACING_COST = 25.0  # Placing one sample on the facet's grid.
_SAMPLE_COST = 11.0  # One sample in one term.
# A facet of more pixels than this leaves the processor's cache.
_CACHED_PIXELS = 1 << 20
# Out of the cache, a cell costs up to this share more.
_UNCACHED_EXTRA = 0.3

# The measured costs of w-gridding, in nanoseconds.
_W_PIXEL_COST = 15.0  # One pixel on one w-plane.
_W_SAMPLE_COST = 350.0  # One sample.
# W-gridding takes at least this many planes.
_W_PLANES = 7.0
# It takes this many more for each radian of the largest w-phase.
_W_PLANES_PER_RADIAN = 0.35

# In radians. The series is not used for a larger phase that the tangent plane leaves.
_LARGEST_PHASE = 12.0
# In pixels. Smaller facets would be mostly padding.
_SMALLEST_SIDE = 64
# In pixels. A narrower strip is not worth cutting out.
_NARROWEST_GAP = 24
# The sine of the angle from the phase centre beyond which the sky is too steep for tangent planes.
_WIDEST_FIELD = 0.7


def cheapest_facets(
    grid: Grid, centre: tuple[float, float], *, samples: int, longest_w: float, accuracy: float
) -> list[Window]:
    """Return the windows of the cheapest facets that cover a grid, or none if w-gridding would be cheaper.

    `longest_w` is in wavelengths, and is zero if there are no w-terms.
    """
    if longest_w == 0:
        return _windows(grid, 1, 1)
    if np.hypot(*centre) + grid.corner > _WIDEST_FIELD:
        return []
    w_planes = _W_PLANES + _W_PLANES_PER_RADIAN * grid.w_phase(longest_w)
    least_cost = w_planes * grid.size * _W_PIXEL_COST + samples * _W_SAMPLE_COST
    best = None
    longer_side = max(grid.shape)
    for parts in range(1, max(longer_side // _SMALLEST_SIDE, 1) + 1):
        count_y = math.ceil(parts * grid.ny / longer_side)
        count_x = math.ceil(parts * grid.nx / longer_side)
        if count_y * count_x * samples * _PLACING_COST > least_cost:
            break
        facet = grid.resized(math.ceil(grid.ny / count_y), math.ceil(grid.nx / count_x))
        # The facet that is farthest from the phase centre needs the most terms.
        east = abs(centre[0]) + (grid.nx - facet.nx) * grid.dx / 2
        north = abs(centre[1]) + (grid.ny - facet.ny) * grid.dy / 2
        phase = TangentPlane.of(facet, (east, north)).largest_phase(longest_w)
        if phase < _LARGEST_PHASE:
            cost = count_y * count_x * facet_cost(facet, samples, phase, accuracy)
            if cost < least_cost:
                best = (count_y, count_x)
                least_cost = cost
    return [] if best is None else _windows(grid, *best)


def emission_facets(emits: Array, window: Window, cost: Callable[[Window], float]) -> list[Window]:
    """Return boxes that hold a window's pixels that emit. It is cut along empty strips where that is cheaper."""
    box = emission_box(emits[None], window)
    if box is None:
        return []
    gaps = []
    for axis in range(2):
        occupied = np.flatnonzero(emits[box].any(axis=1 - axis)) + box[axis].start
        if len(steps := np.diff(occupied)):
            gaps.append((int(steps.max()), axis, int(occupied[steps.argmax() + 1])))
    width, axis, cut = max(gaps, default=(0, 0, 0))
    if width < _NARROWEST_GAP:
        return [box]
    parts = []
    for span in (slice(box[axis].start, cut), slice(cut, box[axis].stop)):
        parts += emission_facets(emits, (box[0], span) if axis else (span, box[1]), cost)
    return parts if sum(map(cost, parts)) < cost(box) else [box]


def facet_cost(facet: Grid, samples: int, phase: float, accuracy: float, planes: int = 1) -> float:
    """In nanoseconds, for the largest `phase` that its tangent plane leaves."""
    terms = len(series_terms(phase, accuracy)) * planes
    uncached_share = max(1 - _CACHED_PIXELS / facet.size, 0)
    pixel_cost = _CELL_COST * padding_for(accuracy) ** 2 * (1 + _UNCACHED_EXTRA * uncached_share)
    return terms * facet.size * pixel_cost + samples * (terms * _SAMPLE_COST + _PLACING_COST)


def _windows(grid: Grid, count_y: int, count_x: int) -> list[Window]:
    return [(rows, columns) for rows in _even_slices(grid.ny, count_y) for columns in _even_slices(grid.nx, count_x)]


def _even_slices(size: int, count: int) -> list[slice]:
    edges = [size * part // count for part in range(count + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]
