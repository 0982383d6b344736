"""Drawing a map of the sky, with east to the left."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import Grid
from casapurify.core.units import ANGLE, angle_unit

# The gap between the beam's ellipse and the frame, as a share of the map's width.
_BEAM_MARGIN = 0.03
# Neighbouring labels on an axis are at least this many pixels apart.
_LABEL_SPACING = 90


@dataclass(frozen=True, eq=False)
class Offsets:
    """The offsets of a grid's columns to the `east` and of its rows to the `north`, in a `unit` that suits its size."""

    unit: str
    east: Array
    north: Array
    extent: tuple[float, float, float, float]
    """The left, right, bottom and top edges."""

    @classmethod
    def of(cls, grid: Grid) -> "Offsets":
        unit = angle_unit(max(grid.nx * grid.dx, grid.ny * grid.dy) / 4)
        east = grid.east[0] / ANGLE[unit]
        north = grid.north[:, 0] / ANGLE[unit]
        half_width = grid.dx / ANGLE[unit] / 2
        half_height = grid.dy / ANGLE[unit] / 2
        extent = (east[0] + half_width, east[-1] - half_width, north[0] - half_height, north[-1] + half_height)
        return cls(unit, east, north, extent)

    @property
    def radians_per_unit(self) -> float:
        return ANGLE[self.unit]

    @property
    def unit_label(self) -> str:
        return self.unit.replace("uas", "µas")


def show_map(axes: Axes, values: Array, offsets: Offsets, colours: ScalarMappable, smooth: bool = False) -> None:
    """Fill the axes with `values` (y, x), which may be a reduced copy of the grid's pixels. NaN is left white."""
    # Colouring before the map is enlarged to the page is several times quicker than colouring after.
    axes.imshow(
        colours.to_rgba(values, bytes=True),
        origin="lower",
        extent=offsets.extent,
        aspect="equal",
        interpolation="bilinear" if smooth else "nearest",
        resample=False,
    )
    axes.apply_aspect()
    for axis, pixels in ((axes.xaxis, axes.bbox.width), (axes.yaxis, axes.bbox.height)):
        axis.set_major_locator(MaxNLocator(max(int(pixels / _LABEL_SPACING), 2), steps=[1, 2, 2.5, 5, 10]))


def draw_beam(axes: Axes, beam: Beam, offsets: Offsets) -> None:
    """The half-power ellipse, in the bottom left corner."""
    left, right, bottom, _ = offsets.extent
    major = beam.major / offsets.radians_per_unit
    minor = beam.minor / offsets.radians_per_unit
    inset = _BEAM_MARGIN * (left - right) + major / 2
    ellipse = Ellipse(
        (left - inset, bottom + inset),
        width=minor,
        height=major,
        # matplotlib turns from x (east) to y (north), and a position angle runs from north to east.
        angle=-math.degrees(beam.angle),
        facecolor="0.75",
        edgecolor="0.2",
        linewidth=0.8,
    )
    axes.add_artist(ellipse)


def reduced(plane: Array, largest_side: float) -> Array:
    """The plane in blocks, with no side above `largest_side`.

    Each block keeps its value that is farthest from zero, so that a point source stays visible.
    """
    block = math.ceil(max(plane.shape) / largest_side)
    if block == 1:
        return plane
    highest = _combine_blocks(np.fmax, plane, block)
    lowest = _combine_blocks(np.fmin, plane, block)
    return np.where(highest >= -lowest, highest, lowest)


def _combine_blocks(choose: np.ufunc, plane: Array, block: int) -> Array:
    fewer_rows = _combine_rows(choose, plane, block)
    return _combine_rows(choose, fewer_rows.T, block).T


def _combine_rows(choose: np.ufunc, plane: Array, block: int) -> Array:
    """One row for each block of rows. `reduceat` is several times slower."""
    chosen = plane[::block].copy(order="K")
    for first in range(1, block):
        rows = plane[first::block]
        choose(chosen[: len(rows)], rows, out=chosen[: len(rows)])
    return chosen
