"""Rectangles of an image's pixels. A window is its slices of the rows and of the columns."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window

# So many pixels of a few planes stay in the processor's cache.
_STRIP_PIXELS = 1 << 15


def whole(shape: tuple[int, ...]) -> Window:
    return slice(0, shape[-2]), slice(0, shape[-1])


def shape_of(window: Window) -> tuple[int, int]:
    return window[0].stop - window[0].start, window[1].stop - window[1].start


def corner_of(window: Window) -> Array:
    """The y and the x of its first pixel."""
    return np.array([span.start for span in window])


def bounding(marked: Array) -> Window:
    """The least window that holds the marked pixels (y, x), of which there must be one."""
    rows, columns = (np.flatnonzero(marked.any(axis=axis)) for axis in (1, 0))
    return slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)


def overlap(first: Window, second: Window) -> Window:
    """The pixels that are in both, which may be none."""

    def common(one: slice, other: slice) -> slice:
        start = max(one.start, other.start)
        return slice(start, max(min(one.stop, other.stop), start))

    return common(first[0], second[0]), common(first[1], second[1])


def within(outer: Window, inner: Window) -> Window:
    """The inner window, counted from the outer one's corner."""
    top, left = outer[0].start, outer[1].start
    return slice(inner[0].start - top, inner[0].stop - top), slice(inner[1].start - left, inner[1].stop - left)


def holds(outer: Window, inner: Window) -> bool:
    return overlap(outer, inner) == inner


def strips(window: Window) -> list[Window]:
    """Its rows, a few at a time, for work that would otherwise make many large images. An empty window has one."""
    rows, columns = window
    height = _STRIP_PIXELS // max(shape_of(window)[1], 1) + 1
    tops = range(rows.start, max(rows.stop, rows.start + 1), height)
    return [(slice(top, min(top + height, rows.stop)), columns) for top in tops]
