"""Points at one place that each hold a Faraday depth of the same source.

The data do not say how such twins share Stokes I, so the constraint on each would undo their fit.
"""

from dataclasses import replace

import numpy as np

from casapurify.core.grid import Grid
from casapurify.points.clusters import linked
from casapurify.sky.points import Points
from casapurify.spectra.faraday import DETECTED

# In the beam's deviations: twins are nearer than this.
_NEAR = 0.5


def without_twins(points: Points, grid: Grid, *, sigma: float, width: float) -> Points:
    """Return the points, or themselves if they have no twins. The brighter twin takes the other's I, but not its P.

    `sigma` is the residual image's noise, and `width` is the beam's deviation in pixels.
    """
    band = points.band
    assert band
    pixels = grid.pixels_of(points.places) @ [1, 1j]
    sizes = (points.spreads[:, 0] + points.spreads[:, 2]) / grid.dx / grid.dy
    is_linear = np.resize([name in "QU" for name in band.stokes], band.planes)
    fluxes, places, is_kept = points.fluxes.copy(), points.places.copy(), np.ones(len(points), bool)
    for members in linked(pixels, _NEAR * width):
        first, *others = members[np.argsort(-points.fluxes[0, members])]
        for other in others:
            apart = (abs(pixels[other] - pixels[first]) ** 2 + abs(sizes[other] - sizes[first])) / width**2
            looks_alike = apart < _NEAR**2 and fluxes[0, other] * apart / 2 < DETECTED * sigma
            is_elsewhere = abs(points.rm[other] - points.rm[first]) > band.resolution / 2
            if looks_alike and is_elsewhere and np.hypot(*fluxes[1:3, other]) > DETECTED * sigma:
                places[first] = np.average(places[[first, other]], axis=0, weights=fluxes[0, [first, other]])
                fluxes[:, first] += points[[other]].on_band(band, points.carriers[[first]]).fluxes[:, 0] * ~is_linear
                is_kept[other] = False
    return points if is_kept.all() else replace(points, fluxes=fluxes, places=places)[np.flatnonzero(is_kept)]
