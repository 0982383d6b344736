"""The peaks of an image, and its highest values in boxes."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel, read_only


def local_maxima(image: Array, least: float) -> Array:
    """Find the pixels above `least` that no neighbour exceeds. Returns their y and x, (peak, 2), highest first."""
    image = read_only(image, np.float32)
    flat_indices = np.empty(image.size, np.intp)  # Only the part that is written to takes memory.
    count = _find_peaks(image, np.float32(least), flat_indices)
    y, x = np.divmod(flat_indices[:count], image.shape[1])
    highest_first = np.argsort(-image[y, x], kind="stable")
    return np.column_stack([y, x])[highest_first]


def highest_in(image: Array, low: Array, high: Array) -> Array:
    """Return the highest value in each box, or −∞ for a box that misses the image.

    A box runs from its corner in `low` to just before its corner in `high`. Both are (box, 2), with y and x.
    """
    boxes = np.hstack([np.clip(low, 0, image.shape), np.clip(high, 0, image.shape)])
    heights = np.full(len(low), -np.inf)
    _search_boxes(read_only(image, np.float32), np.ascontiguousarray(boxes, np.intp), heights)
    return heights


@kernel
def _find_peaks(image: Array, least: float, flat_indices: Array) -> int:
    """Write the peaks' flat indices, and return their number."""
    ny, nx = image.shape
    count = 0
    for y in range(ny):
        row = image[y]
        # Most rows have nothing above the limit, which this vectorised loop finds quickly.
        candidates = 0
        for x in range(nx):
            candidates += row[x] > least
        if candidates == 0:
            continue
        for x in range(nx):
            if row[x] > least:
                is_peak = True
                for near_y in range(max(y - 1, 0), min(y + 2, ny)):
                    for near_x in range(max(x - 1, 0), min(x + 2, nx)):
                        is_peak &= row[x] >= image[near_y, near_x]
                if is_peak:
                    flat_indices[count] = y * nx + x
                    count += 1
    return count


@kernel
def _search_boxes(image: Array, boxes: Array, heights: Array) -> None:
    for box in range(len(boxes)):
        for y in range(boxes[box, 0], boxes[box, 2]):
            for x in range(boxes[box, 1], boxes[box, 3]):
                heights[box] = max(heights[box], image[y, x])
