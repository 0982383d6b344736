"""From Faraday depths at a lattice of places to maps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.smoothing import smoothed


@dataclass(frozen=True, eq=False)
class Lattice:
    """Some `places` (place, 2) on a grid, about `spacing` pixels apart."""

    grid: Grid
    places: Array
    spacing: int

    @cached_property
    def distances(self) -> Array:
        """(place, place), in spacings."""
        pixels = self.grid.pixels_of(self.places)
        return np.linalg.norm(pixels[:, None] - pixels, axis=-1) / self.spacing

    def averaged(self, power: Array) -> Array:
        """Of powers (depth, place) over neighbours, which share their screens but not their sidelobes."""
        nearness = np.exp(-(self.distances**2)).astype(np.float32)
        return power @ (nearness / nearness.sum(axis=0))

    def moved(self, rm: Array, depths: Array, known: Array, changed: Array) -> Array:
        """A map of RM that takes the `changed` places' depths wherever such a place is the nearest `known` one."""
        by_place = np.array([np.where(changed, depths, 0), changed, np.ones(len(changed))])
        by_pixel = np.zeros((len(by_place), *self.grid.shape), np.float32)
        by_pixel[:, *self.grid.nearest(self.places[known])] = by_place[:, known]
        new_rm, share, total = smoothed(by_pixel[:, *self._nearest(known)], self.spacing / 2)
        return rm * (1 - share / total) + new_rm / total

    def around(self, chosen: Array, spacings: float) -> Array:
        """(y, x): the pixels within so many spacings of some places."""
        return np.hypot(*(self._nearest(chosen) - np.indices(self.grid.shape))) <= spacings * self.spacing

    def _nearest(self, chosen: Array) -> Array:
        """(2, y, x): for each pixel, that of the nearest of some places."""
        # SciPy is slow to load, and few runs come here.
        from scipy.ndimage import distance_transform_edt

        is_elsewhere = np.ones(self.grid.shape, bool)
        is_elsewhere[self.grid.nearest(self.places[chosen])] = False
        return distance_transform_edt(is_elsewhere, return_distances=False, return_indices=True)
