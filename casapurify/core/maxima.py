"""The peaks of an image, and its highest values in some boxes."""

import numpy as np

from casapurify.compiler.kernel import kernel
from casapurify.core.arrays import Array


def local_maxima(image: Array, least: float) -> Array:
    """(peak, 2): y and x of the pixels above `least` that no neighbour exceeds, from the highest down."""
    found = np.empty(image.size, np.intp)  # Only what is written to takes memory.
    image = np.asarray(image, np.float32)
    y, x = np.divmod(found[: int(_find_peaks(image, np.float32(least), found))], image.shape[1])
    return np.column_stack([y, x])[np.argsort(-image[y, x], kind="stable")]


def highest_in(image: Array, low: Array, high: Array) -> Array:
    """For each box from the corner `low` (box, 2) to just before `high`; −∞ for one that misses the image."""
    boxes, heights = np.hstack([np.clip(own, 0, image.shape) for own in (low, high)]), np.full(len(low), -np.inf)
    _search_boxes(np.ascontiguousarray(image, np.float32), np.ascontiguousarray(boxes, np.intp), heights)
    return heights


@kernel
def _find_peaks(image: Array, least: float, found: Array) -> float:
    (ny, nx), count = image.shape, 0
    for y in range(ny):
        row, above = image[y], 0
        for x in range(nx):
            above += row[x] > least
        for x in range(nx if above else 0):
            if row[x] > least:
                is_peak = True
                for down in range(max(y - 1, 0), min(y + 2, ny)):
                    for along in range(max(x - 1, 0), min(x + 2, nx)):
                        is_peak &= row[x] >= image[down, along]
                found[count] = y * nx + x
                count += is_peak
    return float(count)


@kernel
def _search_boxes(image: Array, boxes: Array, heights: Array) -> None:
    for n in range(len(boxes)):
        for y in range(boxes[n, 0], boxes[n, 2]):
            for x in range(boxes[n, 1], boxes[n, 3]):
                heights[n] = max(heights[n], image[y, x])
