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

    @property
    def held(self) -> Array:
        """(y, x)."""
        held = np.zeros(self._shape, bool)
        for window in self.windows:
            held[window] = True
        return held

    def cover(self, pixels: Array, reaches: Array | float = 0.0) -> None:
        """Take in all within reach of some pixels (place, 2), and the margin."""
        from scipy.ndimage import find_objects, label

        half = np.reshape(reaches, (-1, 1)) + self._margin
        boxes = np.clip(np.hstack([pixels - half, pixels + half]), 0, np.tile(self._shape, 2) - 1) // self._cell
        for top, left, bottom, right in set(map(tuple, boxes.astype(int).tolist())):
            self._cells[top : bottom + 1, left : right + 1] = True
        while not all(self._cells[own].all() for own in find_objects(label(self._cells)[0])):
            for own in find_objects(label(self._cells)[0]):
                self._cells[own] = True
        (ny, nx), cell = self._shape, self._cell
        self.windows = [
            (slice(y.start * cell, min(y.stop * cell, ny)), slice(x.start * cell, min(x.stop * cell, nx)))
            for y, x in find_objects(label(self._cells)[0])
        ]
