"""The rectangles of a large field that hold its emission."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window

# An island is made of cells that the wavelets' four levels fit, and keeps this many of the beam's deviations clear.
_CELL, _MARGIN = 16, 4.0


class IslandMap:
    """Islands only grow, and join where they touch. `width` is the beam's deviation in pixels."""

    def __init__(self, shape: tuple[int, int], width: float) -> None:
        self._shape, self._margin = shape, max(int(_MARGIN * width), _CELL // 2)
        self._cell = _CELL * -(-self._margin // _CELL)
        self._cells = np.zeros([-(-size // self._cell) for size in shape], bool)
        self._boxes = np.zeros((0, 4), int)  # in cells: the top and left of each, and just past its bottom and right
        self.windows: list[Window] = []

    @property
    def share(self) -> float:
        return float(self._cells.mean())

    @property
    def extent(self) -> list[int]:
        """The x and the y of the central window that holds them all."""
        edges = np.reshape([[(own.start, own.stop) for own in window] for window in self.windows], (-1, 2, 2))
        reach = np.abs(edges - np.array(self._shape)[:, None] // 2).max(axis=(0, 2), initial=0)
        return [int(own) for own in np.minimum(2 * reach, self._shape)[::-1]]

    def holds(self, y: Array, x: Array) -> Array:
        return self._cells[y // self._cell, x // self._cell]

    def mask(self, rows: Array, columns: Array) -> Array:
        """(row, column): which pixels of a lattice it holds."""
        return self._cells.take(columns // self._cell, 1)[rows // self._cell]

    def cover(self, pixels: Array, reaches: Array | float = 0.0) -> None:
        """Take in all within reach of some pixels (place, 2), and the margin."""
        distinct = np.unravel_index(np.unique(self._keys(pixels, reaches)), self._cells.shape * 2)
        for top, left, bottom, right in np.transpose(distinct).tolist():
            if not self._cells[top : bottom + 1, left : right + 1].all():
                self._join(np.array([top, left, bottom + 1, right + 1]))
        (ny, nx), cell = self._shape, self._cell
        self.windows = [
            (slice(top * cell, min(bottom * cell, ny)), slice(left * cell, min(right * cell, nx)))
            for top, left, bottom, right in sorted(self._boxes.tolist())
        ]

    def thinned(self, pixels: Array) -> Array:
        """Far fewer, whose `cover` is the same."""
        return pixels[np.unique(self._keys(pixels, 0), return_index=True)[1]]

    def _keys(self, pixels: Array, reaches: Array | float) -> Array:
        """The number of the box of cells that each pixel needs."""
        half = np.asarray(reaches) + self._margin
        edges = [
            np.clip(own + side * half, 0, size - 1).astype(int) // self._cell
            for side in (-1, 1)
            for own, size in zip(pixels.T, self._shape, strict=True)
        ]
        return np.ravel_multi_index(edges, self._cells.shape * 2)

    def _join(self, box: Array) -> None:
        """A box takes in all that share a cell or a side with it."""
        while True:
            overlaps = np.minimum(self._boxes[:, 2:], box[2:]) - np.maximum(self._boxes[:, :2], box[:2])
            if not (touching := (overlaps.min(axis=1) >= 0) & (overlaps.max(axis=1) > 0)).any():
                break
            joined, self._boxes = np.vstack([self._boxes[touching], box]), self._boxes[~touching]
            box = np.append(joined[:, :2].min(axis=0), joined[:, 2:].max(axis=0))
        self._boxes, self._cells[box[0] : box[2], box[1] : box[3]] = np.vstack([self._boxes, box]), True
