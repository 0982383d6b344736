"""Extended emission beyond the image."""

from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam, convolve
from casapurify.core.grid import Grid
from casapurify.sky.component import Aperture, Component
from casapurify.sky.pixels import Pixels


@dataclass(frozen=True, eq=False)
class Outskirts(Component):
    """The `pixels` of a wider `grid`, which are zero within the image. They hold the sky as the beam lets it appear.

    They only take their sidelobes out of the data, and so are neither drawn on the model nor stored.
    """

    pixels: Pixels
    grid: Grid

    def predict(self, aperture: Aperture) -> Array:
        return self.pixels.predict(aperture.on(self.grid))

    def gradient(self, aperture: Aperture, values: Array) -> Array:
        return self.pixels.gradient(aperture.on(self.grid), values)

    def at(self, frequency: float, order: int = 0) -> "Outskirts":
        return replace(self, pixels=self.pixels.at(frequency, order))

    def on_pixels(self, grid: Grid) -> Array:
        return np.zeros((len(self.pixels.image), *grid.shape), np.float32)

    def restored(self, beam: Beam, grid: Grid) -> Array:
        """The beam carries a little of it across the image's edge."""
        return convolve(self.pixels.image, beam, self.grid)[:, *grid.window_in(self.grid)].copy()

    def flux(self, grid: Grid) -> float:
        return 0.0

    def mixed(self, matrix: Array) -> "Outskirts":
        """With spectra, their Stokes parameters can only be scaled."""
        pixels = self.pixels
        return replace(self, pixels=pixels.scaled(np.diag(matrix)) if pixels.spectra else pixels.mixed(matrix))

    def attenuated(self, pattern: Array, grid: Grid, power: int = 1) -> "Outskirts":
        return self

    def arrays(self) -> dict[str, Array]:
        return {}
