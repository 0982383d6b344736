"""The points of a model image, kept exactly beside the pixels that they are drawn on."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array

# The names of the FITS extensions, and of the CASA image's keywords.
POINTS = "POINTS"
BENEATH = "BENEATH"
CHECKSUM = "PIXELCRC"
# The checksum copies this many pixels at a time, and not a whole plane.
_PIXELS_AT_ONCE = 1 << 18


@dataclass(frozen=True, eq=False)
class ModelPoints:
    """The two tables from which a model image can be split into its points and its other pixels.

    A row of `points` is the channel, l, m, the three terms of the Gaussian's covariance, and the flux in each Stokes
    plane. A row of `beneath` is the channel, the y and x of a pixel that points are drawn on, and its value without
    them in each Stokes plane. The tables are valid only while the image's pixels have the `checksum`.
    """

    points: Array
    beneath: Array
    checksum: int

    def split(self, image: Array, channel: int) -> tuple[Array, Array]:
        """A channel's image (Stokes, y, x) without its points, and their rows without the channel."""
        covered = self.beneath[self.beneath[:, 0] == channel]
        y, x = covered[:, 1:3].T.astype(np.intp)
        image = image.copy()
        image[:, y, x] = covered[:, 3:].T
        return image, self.points[self.points[:, 0] == channel, 1:]


def checksum(data: Iterable[Array]) -> int:
    """The CRC-32 of (channel, Stokes, y, x), with blanks as zeros. It is halved to fit a signed 32-bit keyword."""
    total = 0
    for planes in data:
        for plane in planes:
            for rows in np.array_split(plane, plane.size // _PIXELS_AT_ONCE + 1):
                # Adding zero turns −0 into +0, whose bytes differ.
                total = zlib.crc32(np.ascontiguousarray(np.nan_to_num(rows) + 0, "<f4").ravel().data, total)
    return total >> 1
