"""The rectangles of a large field that hold its emission."""

import math

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window

# An island is made of square cells that the wavelets' four levels fit.
_CELL = 16
# It keeps this many of the beam's deviations clear around its emission.
_MARGIN = 4.0


class IslandMap:
    """Islands only grow, and join where they touch. `beam_width` is the beam's deviation in pixels."""

    def __init__(self, shape: tuple[int, int], beam_width: float) -> None:
        self._shape = shape
        self._margin = max(int(_MARGIN * beam_width), _CELL // 2)
        self._cell = _CELL * math.ceil(self._margin / _CELL)
        self._cells = np.zeros([math.ceil(size / self._cell) for size in shape], bool)
        # In cells: the top and left of each island, and just past its bottom and right.
        self._boxes = np.zeros((0, 4), int)

    @property
    def windows(self) -> list[Window]:
        boxes = np.minimum(self._boxes * self._cell, self._shape * 2).tolist()
        return [(slice(top, bottom), slice(left, right)) for top, left, bottom, right in sorted(boxes)]

    @property
    def share(self) -> float:
        """Of the field."""
        return float(self._cells.mean())

    @property
    def extent(self) -> list[int]:
        """The x and the y of the central window that holds them all."""
        corners = np.minimum(self._boxes.reshape(-1, 2) * self._cell, self._shape)
        reach = np.abs(corners - np.array(self._shape) // 2).max(axis=0, initial=0)
        return np.minimum(2 * reach, self._shape)[::-1].tolist()

    def holds(self, y: Array, x: Array) -> Array:
        return self._cells[y // self._cell, x // self._cell]

    def mask(self, rows: Array, columns: Array) -> Array:
        """(row, column): which pixels of a lattice it holds."""
        return self._cells.take(columns // self._cell, 1)[rows // self._cell]

    def cover(self, pixels: Array, reaches: Array | float = 0.0) -> None:
        """Take in all within reach of some pixels (place, 2), and the margin."""
        half = np.asarray(reaches) + self._margin
        edges = [
            np.clip(along + side * half, 0, size - 1).astype(int) // self._cell
            for side in (-1, 1)
            for along, size in zip(pixels.T, self._shape, strict=True)
        ]
        # Very many pixels need the same few boxes of cells.
        distinct = np.unique(np.ravel_multi_index(edges, self._cells.shape * 2))
        for top, left, bottom, right in np.transpose(np.unravel_index(distinct, self._cells.shape * 2)).tolist():
            if not self._cells[top : bottom + 1, left : right + 1].all():
                self._join(np.array([top, left, bottom + 1, right + 1]))

    def hold(self, pixels: Array) -> None:
        """Take in some pixels (place, 2), with no margin."""
        self.cover(pixels, -self._margin)

    def _join(self, box: Array) -> None:
        """A box takes in all that share a cell or a side with it."""
        while True:
            overlaps = np.minimum(self._boxes[:, 2:], box[2:]) - np.maximum(self._boxes[:, :2], box[:2])
            touching = (overlaps.min(axis=1) >= 0) & (overlaps.max(axis=1) > 0)
            if not touching.any():
                break
            joined = np.vstack([self._boxes[touching], box])
            self._boxes = self._boxes[~touching]
            box = np.append(joined[:, :2].min(axis=0), joined[:, 2:].max(axis=0))
        self._boxes = np.vstack([self._boxes, box])
        self._cells[box[0] : box[2], box[1] : box[3]] = True
