"""The part of a field that some neighbouring sites can see and change."""

from dataclasses import dataclass

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window
from casapurify.core.windows import within
from casapurify.sky.points import Points


@dataclass(frozen=True, eq=False)
class Cutout:
    """The `pixels` and the `residual`, each (plane, y, x), on a `window` of the field."""

    window: Window
    pixels: Array
    residual: Array

    def part(self, window: Window) -> "Cutout":
        """Return the cutout of a smaller window, with views of these arrays."""
        inner = within(self.window, window)
        return Cutout(window, self.pixels[:, *inner], self.residual[:, *inner])

    def draw(self, points: Points, grid: Grid) -> None:
        """Add points to the pixels. `grid` is that of the whole field."""
        window_grid, shifted = points.seen_in(grid, self.window)
        self.pixels[:] += shifted.on_pixels(window_grid)
