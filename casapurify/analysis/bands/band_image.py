"""One band's image, at any place and under any beam."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import map_coordinates, spline_filter

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam, convolve
from casapurify.core.grid import Grid
from casapurify.core.noise import robust_deviation

_SPLINE_ORDER = 5
# A slope is taken over this share of the beam's minor axis.
_STEP = 0.05


@dataclass(frozen=True, eq=False)
class Surface:
    """Images (Stokes, y, x) as smooth functions of the place. They are zero beyond their grid."""

    planes: Array
    grid: Grid
    beam: Beam

    def at(self, places: Array) -> Array:
        """(…, 2) of east and north → (Stokes, …)."""
        pixels = np.moveaxis(self.grid.pixels_of(places), -1, 0)
        return np.array([map_coordinates(each, pixels, order=_SPLINE_ORDER, prefilter=False) for each in self._splines])

    def slopes_at(self, places: Array) -> Array:
        """(Stokes, …, 2): the derivatives to the east and to the north, per radian."""
        step = _STEP * self.beam.minor
        return np.stack([self.at(places + move) - self.at(places - move) for move in step * np.eye(2)], -1) / (2 * step)

    @cached_property
    def _splines(self) -> list[Array]:
        return [spline_filter(plane, _SPLINE_ORDER, mode="constant") for plane in self.planes]


@dataclass(frozen=True, eq=False, kw_only=True)
class BandImage:
    """Images are (Stokes, y, x), with Stokes I first. The `residual` and the `noise` are in Jy per its own `beam`."""

    frequency: float
    grid: Grid
    beam: Beam
    model: Array
    """In Jy/pixel."""
    restore: Callable[[Beam], Array]
    """The model under a beam, in Jy/beam, with its points at their exact places."""
    residual: Array
    noise: Array

    def residual_under(self, beam: Beam) -> Array:
        """Smoothed from its own beam to that one, as far as that is wider, and in Jy per that beam."""
        variances, axes = np.linalg.eigh(beam.covariance - self.beam.covariance)
        least = (0.1 * min(self.grid.dx, self.grid.dy)) ** 2
        kernel = Beam.from_curvature(axes / np.maximum(variances, least) @ axes.T, widest=np.inf)
        smoothed = convolve(self.residual, kernel, self.grid, conserve_flux=True)
        return smoothed * np.float32(max(beam.area / self.beam.area, 1))

    def under(self, beam: Beam) -> tuple[Surface, Array]:
        """The restored image, and the noise of each of its planes."""
        residual = self.residual_under(beam)
        noise = np.maximum(list(map(robust_deviation, residual)), self.noise)
        return Surface(self.restore(beam) + residual, self.grid, beam), noise

    def share_near(self, place: Array, radius: float, beam: Beam) -> Surface:
        """The share of the brightness under a beam that comes from the model within a radius of a place."""
        is_near = np.linalg.norm(self.grid.places - place, axis=-1) < radius
        near, whole = convolve(np.abs(self.model[:1]) * [is_near, np.ones_like(is_near)], beam, self.grid)
        return Surface(np.clip(near / np.maximum(whole, self.noise[0]), 0, 1)[None], self.grid, beam)
