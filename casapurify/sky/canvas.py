"""Drawing a flat sky on one rank's tile."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import Grid, Window
from casapurify.core.tile import Tile, within
from casapurify.sky.model import Sky
from casapurify.sky.points import Points

# In its deviations: no node that stands for a Gaussian is farther from its centre.
_NODES = 6.0


@dataclass(frozen=True, eq=False)
class Canvas:
    """A sky's pixels and its images are (Stokes, y, x) on the tile. Its points are those of the whole grid."""

    grid: Grid
    tile: Tile

    def restored(self, sky: Sky, beam: Beam) -> Array:
        """In Jy/beam."""
        window = self.tile.beyond(beam.reach(self.grid))
        grid, points = sky.points.seen_in(self.grid, window)
        return self._inner(Sky(self.tile.widened(sky.pixels, window), points).under(beam, grid), window)

    def model(self, sky: Sky) -> Array:
        """In Jy/pixel."""
        return sky.pixels + self.points(sky.points) if len(sky.points) else sky.pixels

    def points(self, points: Points, support: Array | None = None) -> Array:
        """In Jy/pixel. `support` is on the whole grid."""
        widest = np.sqrt(points.spreads[:, [2, 0]].max(axis=0, initial=0)) / [self.grid.dy, self.grid.dx]
        # Those that touch the tile are then drawn whole, so each pixel gets the same share as in the whole field.
        window = self.tile.beyond(2 * _NODES * widest + 4)
        grid, points = points.seen_in(self.grid, window)
        return self._inner(points.on_pixels(grid, None if support is None else support[window]), window)

    def _inner(self, image: Array, window: Window) -> Array:
        return image[:, *within(window, self.tile.window)]
