"""The part of a field that some neighbouring sites can see and change."""

from dataclasses import dataclass

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window
from casapurify.core.tile import within
from casapurify.sky.points import Points


@dataclass(frozen=True, eq=False)
class Cutout:
    """The `pixels` and the `residual` on a `window` of the field."""

    window: Window
    pixels: Array
    residual: Array

    def part(self, window: Window) -> "Cutout":
        """With views of these arrays."""
        inner = within(self.window, window)
        return Cutout(window, self.pixels[:, *inner], self.residual[:, *inner])

    def draw(self, points: Points, grid: Grid) -> None:
        own, points = points.seen_in(grid, self.window)
        self.pixels[:] += points.on_pixels(own)
