"""An image that is mostly zero, in few bytes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.core.tile import Tile, overlap, shape_of, within

_STRIP_ROWS = 64


@dataclass(frozen=True, eq=False)
class PackedImage:
    """Of the shape (plane, y, x). Each part is a strip's piece of a tile: its window, a mask in bits, and values."""

    shape: tuple[int, ...]
    dtype: np.dtype
    parts: dict[tuple[int, int], list[tuple[Window, Array, Array]]]  # by plane and strip

    @classmethod
    def gathered(cls, own: Array, tile: Tile) -> "PackedImage":
        """From every rank's tile. It is empty except on the root."""
        pieces = []
        for plane, number, strip in _strips((len(own), *tile.field)):
            if (held := (values := tile.seen(own[plane], strip)) != 0).any():
                pieces.append(((plane, number), (overlap(strip, tile.window), np.packbits(held), values[held])))
        image = cls((len(own), *tile.field), own.dtype, {})
        for theirs in tile.ranks.gather(pieces):
            for key, part in theirs:
                image.parts.setdefault(key, []).append(part)
        return image

    def strips(self) -> Iterator[Array]:
        """(row, x): some rows at a time, of one plane after another."""
        for plane, number, strip in _strips(self.shape):
            rows = np.zeros(shape_of(strip), self.dtype)
            for window, bits, values in self.parts.get((plane, number), ()):
                part = rows[within(strip, window)]
                part[np.unpackbits(bits, count=part.size).view(bool).reshape(part.shape)] = values
            yield rows


def _strips(shape: tuple[int, ...]) -> Iterator[tuple[int, int, Window]]:
    planes, ny, nx = shape
    for plane in range(planes):
        for number, top in enumerate(range(0, ny, _STRIP_ROWS)):
            yield plane, number, (slice(top, min(top + _STRIP_ROWS, ny)), slice(0, nx))
