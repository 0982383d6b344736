"""A sky component, the uniform disk: tpurify(..., components=[Disk(place=(east, north), shape=[diameter])])."""

import numpy as np
from scipy.special import j1

from casapurify import parts


class Disk(parts.Source):
    """Its shape is one number: the diameter in radians."""

    def envelope(self, rows):
        x = np.pi * self.shape[0] * np.hypot(rows.u, rows.v)
        return 2 * j1(x) / x

    def brightness(self, east, north):
        radius = self.shape[0] / 2
        return (np.hypot(east, north) < radius) / (np.pi * radius**2)
