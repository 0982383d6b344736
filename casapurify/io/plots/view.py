"""Which part of an image a figure shows."""

import math
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.core.windows import bounding, corner_of, shape_of
from casapurify.errors import ParameterError
from casapurify.io.images.image_set import ImageSet
from casapurify.io.plots.layers import Layer
from casapurify.io.plots.look import Look
from casapurify.io.plots.scene import Scene

# Emission is framed from this many σ on, and from this share of the peak, if it is this many times the deepest hole.
_SIGMAS = 6.0
_FAINTEST = 1e-3
_OVER_HOLES = 1.5
# Around it go this share of its size, and this many beams.
_MARGIN = 0.1
_MARGIN_BEAMS = 1.5
_FEWEST_PIXELS = 24
# A frame's shorter side is at least this share of the longer.
_NARROWEST = 0.7


@dataclass(frozen=True, eq=False)
class View:
    """A `window` of an image's pixels, which are drawn in square blocks."""

    window: Window
    block: int

    @classmethod
    def of(cls, scene: Scene, emission: Layer, look: Look) -> "View":
        images = scene.images
        low, high = _extent(np.isfinite(emission.values))
        if look.zoom is not False:
            low, high = _framed(scene, emission, low, high)
        middle = (low + high) / 2 if look.offset is None else _pixel_at(images, look.offset) + 0.5
        size = high - low
        if isinstance(look.zoom, tuple):
            size = np.array(look.zoom[::-1]) / [images.grid.dy, images.grid.dx]
        corner = np.rint(middle - size / 2)
        first, last = np.clip([corner, corner + np.rint(size)], 0, images.grid.shape).astype(int)
        if (last - first < 2).any():
            raise ParameterError("zoom and offset leave none of the image in view. Widen the one, or drop the other.")
        window = slice(int(first[0]), int(last[0])), slice(int(first[1]), int(last[1]))
        return cls(window, math.ceil((last - first).max() / look.largest_side))

    @property
    def edges(self) -> tuple[float, float, float, float]:
        """Left, right, bottom and top, in pixels."""
        rows, columns = self.window
        return columns.start - 0.5, columns.stop - 0.5, rows.start - 0.5, rows.stop - 0.5

    @property
    def size(self) -> tuple[float, float]:
        """The width and the height in pixels."""
        left, right, bottom, top = self.edges
        return right - left, top - bottom

    def of_map(self, values: Array) -> Array:
        """Each block keeps its value that is farthest from zero, so that a point source stays visible."""
        values = values[self.window]
        if self.block == 1:
            return values
        highest, lowest = (_in_blocks(choose, values, self.block) for choose in (np.fmax, np.fmin))
        return np.where(highest >= -lowest, highest, lowest)

    def centres(self) -> Array:
        """(row, column, 2): the x and the y of the blocks."""
        y, x = (np.arange(span.start, span.stop, self.block) + (self.block - 1) / 2 for span in self.window)
        return np.stack(np.meshgrid(x, y), axis=-1)


def _framed(scene: Scene, emission: Layer, low: Array, high: Array) -> tuple[Array, Array]:
    """The corners of the emission with its margin, within those that are given."""
    values = np.nan_to_num(emission.values)
    peak, hole = sorted([float(values.max()), -float(values.min())], reverse=True)
    least = max((emission.noise or 0.0) * (2.0 if scene.has_few_beams else _SIGMAS), _FAINTEST * peak)
    # A hole that rivals the peak is absorption, or polarization, and no artefact.
    is_bright = np.abs(values) > max(least, _OVER_HOLES * hole * (hole < peak / 4))
    if not is_bright.any():
        return low, high
    first, last = _extent(is_bright)
    grid = scene.images.grid
    cells = np.array([grid.dy, grid.dx])
    beam = scene.beam.major if scene.beam and not scene.has_few_beams else 0.0
    sides = (last - first) * cells
    sides = np.maximum(sides + 2 * (_MARGIN * sides.max() + _MARGIN_BEAMS * beam), _FEWEST_PIXELS * cells)
    size = np.minimum(np.maximum(sides, _NARROWEST * sides.max()) / cells, high - low)
    corner = np.clip((first + last - size) / 2, low, high - size)
    return corner, corner + size


def _extent(marked: Array) -> tuple[Array, Array]:
    """The y and the x of the first marked pixel's corner, and of just beyond the last."""
    window = bounding(marked)
    first = corner_of(window).astype(float)
    return first, first + shape_of(window)


def _pixel_at(images: ImageSet, offset: tuple[float, float]) -> Array:
    """The y and the x at an offset east and north."""
    return np.asarray(images.origin + np.array(offset) @ np.linalg.inv(images.steps))[::-1]


def _in_blocks(choose: np.ufunc, plane: Array, block: int) -> Array:
    return _combine_rows(choose, _combine_rows(choose, plane, block).T, block).T


def _combine_rows(choose: np.ufunc, plane: Array, block: int) -> Array:
    """One row for each block of rows. `reduceat` is several times slower."""
    chosen = plane[::block].copy(order="K")
    for first in range(1, block):
        rows = plane[first::block]
        choose(chosen[: len(rows)], rows, out=chosen[: len(rows)])
    return chosen
