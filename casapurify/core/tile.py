"""One rank's rectangle of a field's images."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise, product

import numpy as np
from numpy.typing import ArrayLike

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.core.ranks import ALONE, Ranks


class Tile:
    """A rank's `own` images are (…, y, x) on its `window`. Windows and pixels are always counted on the whole field.

    With one rank the tile is the field. With more, they must all make the same calls, apart from `cut`, `beyond`,
    `holds`, `seen` and `paste`.
    """

    def __init__(self, field: tuple[int, int], ranks: Ranks = ALONE) -> None:
        self.field, self.ranks, self.is_part = field, ranks, ranks.size > 1
        counts = [(n, ranks.size // n) for n in range(ranks.size, 0, -1) if ranks.size % n == 0]
        squarest = min(counts, key=lambda own: field[0] / own[0] + field[1] / own[1])
        rows, columns = (
            [slice(*own) for own in pairwise(size * n // count for n in range(count + 1))]
            for size, count in zip(field, squarest, strict=True)
        )
        self._windows = [(y, x) for y in rows for x in columns]
        self.window = self._windows[ranks.rank]
        self.shape, self.corner = shape_of(self.window), corner_of(self.window)

    def cut(self, image: Array) -> Array:
        """From the whole field's."""
        return image[..., *self.window] if self.is_part else image

    def beyond(self, margins: Array | Sequence[float]) -> Window:
        """Its window with margins in y and x, as far as the field goes."""
        rows, columns = (
            slice(max(own.start - int(margin), 0), min(own.stop + int(margin), size))
            for own, margin, size in zip(self.window, margins, self.field, strict=True)
        )
        return rows, columns

    def holds(self, y: Array, x: Array) -> Array:
        rows, columns = self.window
        return (y >= rows.start) & (y < rows.stop) & (x >= columns.start) & (x < columns.stop)

    def seen(self, own: Array, window: Window) -> Array:
        """The part of a window that is on this tile, which may be none of it."""
        return own[..., *within(self.window, overlap(window, self.window))]

    def paste(self, own: Array, pieces: Iterable[tuple[Window, Array]], add: bool = False) -> None:
        for window, values in pieces:
            target, part = self.seen(own, window), values[..., *within(window, overlap(window, self.window))]
            target[:] = target + part if add else part

    def whole(self, own: Array) -> Array:
        if not self.is_part:
            return own
        image = np.empty((*own.shape[:-2], *self.field), own.dtype)
        for rank, window in enumerate(self._windows):
            for index in np.ndindex(own.shape[:-2]):
                part = np.ascontiguousarray(own[index] if rank == self.ranks.rank else image[*index, *window])
                image[*index, *window] = self.ranks.from_rank(part, rank)
        return image

    def whole_on(self, own: Array, rank: int) -> Array:
        """On that rank alone. The others get an image of no pixels."""
        if not self.is_part:
            return own
        here = self.ranks.rank
        image = np.empty((*own.shape[:-2], *(self.field if here == rank else (0, 0))), own.dtype)
        if here != rank:
            self.ranks.pass_on(np.ascontiguousarray(own), here, rank)
        for source, window in enumerate(self._windows if here == rank else ()):
            if source != here:
                self.ranks.pass_on(part := np.empty_like(image[..., *window], order="C"), source, rank)
            image[..., *window] = own if source == here else part
        return image

    def fetch(self, own: Array, windows: Sequence[Window]) -> list[Array]:
        """Copies of some windows. Each rank asks for those that it wants."""
        images = [np.empty((*own.shape[:-2], *shape_of(window)), own.dtype) for window in windows]
        self._fill(own, windows, images)
        return images

    def wrap_around(self, own: Array, margins: Array, out: Array) -> None:
        """Its image with margins in y and x, as if the field repeated, into the first rows and columns of `out`."""
        rows, columns = (
            _repeats(span.start - margin, span.stop + margin, size)
            for span, margin, size in zip(self.window, margins.tolist(), self.field, strict=True)
        )
        pairs = list(product(rows, columns))
        self._fill(own, [(y[0], x[0]) for y, x in pairs], [out[..., y[1], x[1]] for y, x in pairs])

    def _fill(self, own: Array, windows: Sequence[Window], images: Sequence[Array]) -> None:
        edges = np.array([[rows.start, columns.start, rows.stop, columns.stop] for rows, columns in windows], int)
        offers = [self._offer(own, wanted.reshape(-1, 4)) for wanted in self.ranks.collect(edges)]
        for offer in self.ranks.exchange(offers):
            for n, y, x, values in offer:
                images[n][..., y : y + values.shape[-2], x : x + values.shape[-1]] = values

    def _offer(self, own: Array, edges: Array) -> list[tuple[int, int, int, Array]]:
        """For each box (top, left, bottom, right) on the tile: its number, and the corner in it of that part."""
        parts = np.clip(edges - np.tile(self.corner, 2), 0, self.shape * 2)
        table = np.column_stack([np.arange(len(edges)), parts[:, :2] + self.corner - edges[:, :2], parts])
        return [
            (n, y, x, own[..., top:bottom, left:right])
            for n, y, x, top, left, bottom, right in table[(parts[:, 2:] > parts[:, :2]).all(axis=1)].tolist()
        ]

    def widened(self, own: Array, window: Window) -> Array:
        """On a window that holds this tile."""
        return self.fetch(own, [window])[0] if self.is_part else own

    def at(self, own: Array, y: Array, x: Array) -> Array:
        """(…, *y.shape): the values of some pixels, the same ones on every rank."""
        held, values = self.holds(y, x), np.zeros((*own.shape[:-2], *y.shape), own.dtype)
        values[..., held] = own[..., y[held] - self.corner[0], x[held] - self.corner[1]]
        return self.ranks.total(values)

    def lattice(self, plane: Array, stride: int) -> Array:
        """Every so many of the field's rows and columns, as a flat array in no order."""
        y, x = -self.corner % stride
        return np.concatenate(self.ranks.collect(plane[y::stride, x::stride].ravel()))

    def joined(self, rows: Array) -> Array:
        """Every rank's rows of a table."""
        return np.concatenate(self.ranks.collect(rows))

    def any(self, flag: object) -> bool:
        return any(self.ranks.collect(bool(flag)))

    def highest(self, values: ArrayLike) -> Array:
        return np.max(self.ranks.collect(np.asarray(values)), axis=0)

    def sum(self, values: ArrayLike) -> Array:
        return np.sum(self.ranks.collect(np.asarray(values)), axis=0)

    def extremes(self, plane: Array) -> tuple[float, float]:
        """The lowest and the highest value of the field, apart from blanks."""
        own = [-np.fmin.reduce(plane, None, initial=np.inf), np.fmax.reduce(plane, None, initial=-np.inf)]
        below, above = self.highest(own).tolist()
        return -below, above

    def largest(self, plane: Array) -> float:
        """The field's greatest absolute value."""
        return max(map(abs, self.extremes(plane)))

    def deviation(self, plane: Array) -> float:
        """The field's standard deviation, in double precision and with no copy."""
        sums = self.sum([np.einsum("yx,yx", plane, plane, dtype=float), plane.sum(dtype=float)])
        square, mean = sums / math.prod(self.field)
        return math.sqrt(max(square - mean**2, 0))


def _repeats(start: int, stop: int, size: int) -> list[tuple[slice, slice]]:
    """The runs of a span on an axis that repeats: where each is on the axis, and where in the span."""
    ends = [start, *range(start // size * size + size, stop, size), stop]
    return [(slice(a % size, a % size + b - a), slice(a - start, b - start)) for a, b in pairwise(ends)]


def shape_of(window: Window) -> tuple[int, int]:
    return window[0].stop - window[0].start, window[1].stop - window[1].start


def corner_of(window: Window) -> Array:
    return np.array([own.start for own in window])


def overlap(first: Window, second: Window) -> Window:
    """Empty if there is none."""
    rows, columns = (
        slice(start := max(a.start, b.start), max(min(a.stop, b.stop), start))
        for a, b in zip(first, second, strict=True)
    )
    return rows, columns


def within(outer: Window, inner: Window) -> Window:
    """Counted from the outer one's corner."""
    rows, columns = (slice(b.start - a.start, b.stop - a.start) for a, b in zip(outer, inner, strict=True))
    return rows, columns
