"""The points of a model image, kept exactly beside the pixels that they are drawn on."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array

# The names of the FITS extensions, and of the CASA image's keywords.
POINTS, BENEATH, CHECKSUM = "POINTS", "BENEATH", "PIXELCRC"


@dataclass(frozen=True, eq=False)
class ModelPoints:
    """Rows start with the channel. They hold only while the image's pixels have the `checksum`."""

    points: Array  # then l, m, the three spreads, and the flux of each Stokes plane
    beneath: Array  # then the y and x of a pixel that points are drawn on, and each plane's value without them
    checksum: int

    def split(self, image: Array, channel: int) -> tuple[Array, Array]:
        """A channel's image (Stokes, y, x) without its points, and their rows without the channel."""
        image, beneath = image.copy(), self.beneath[self.beneath[:, 0] == channel]
        image[:, *beneath[:, 1:3].T.astype(np.intp)] = beneath[:, 3:].T
        return image, self.points[self.points[:, 0] == channel, 1:]


def checksum(data: Iterable[Array]) -> int:
    """Of (channel, Stokes, y, x), with blanks as zeros. It fits the 32-bit integer of a CASA keyword."""
    total = 0
    for planes in data:
        for plane in planes:
            for rows in np.array_split(plane, plane.size // (1 << 18) + 1):
                total = zlib.crc32(np.ascontiguousarray(np.nan_to_num(rows) + 0, "<f4").ravel().data, total)
    return total >> 1
