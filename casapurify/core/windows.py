"""Rectangles of an image's pixels. A window is its slices of the rows and of the columns."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window


def whole(shape: tuple[int, ...]) -> Window:
    return slice(0, shape[-2]), slice(0, shape[-1])


def shape_of(window: Window) -> tuple[int, int]:
    return window[0].stop - window[0].start, window[1].stop - window[1].start


def corner_of(window: Window) -> Array:
    """The y and the x of its first pixel."""
    return np.array([span.start for span in window])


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
