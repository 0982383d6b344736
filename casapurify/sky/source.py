"""A source that a few numbers describe. A new kind of sky is a subclass of this."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from casapurify.core.arrays import Array, freeze, largest
from casapurify.core.grid import Grid
from casapurify.data.visibilities import Rows
from casapurify.sky.band import taylor_term
from casapurify.sky.component import Aperture, Component, pattern_at

# For derivatives: the step of a place in turns of phase on the longest baseline, and that of a shape as a share of it.
_PLACE_STEP = 1e-3
_SHAPE_STEP = 1e-3
# A pixel is drawn as the mean of so many samples along each side.
_OVERSAMPLING = 4


@dataclass(frozen=True, eq=False)
class Source(Component):
    """V = fluxes · spectrum(ν) · envelope(u, v) · exp(2πi(ul + vm + w(n − 1))), with the Jones terms of its centre.

    A subclass defines `envelope` and `brightness`, and may define `spectrum`. The place, the shape and the fluxes are
    fitted to the visibilities, from the values that are given. No number of the shape may start at zero.
    """

    place: Array
    """The direction cosines l and m of its centre: its offset to the east and to the north, in radians."""
    shape: Array
    """Whatever other numbers describe it."""
    fluxes: Array = field(default_factory=lambda: np.zeros(0))
    """In Jy, for each Stokes parameter that is being solved for."""

    def __post_init__(self) -> None:
        for name in ("place", "shape", "fluxes"):
            object.__setattr__(self, name, np.array(getattr(self, name), float, ndmin=1))
        freeze(self.place, self.shape, self.fluxes)

    @abstractmethod
    def envelope(self, rows: Rows) -> Array:
        """The visibilities (row, channel) of 1 Jy at the phase centre, from `rows.u`, `rows.v` and `rows.time`."""

    @abstractmethod
    def brightness(self, east: Array, north: Array) -> Array:
        """In Jy per steradian for 1 Jy in all, at these offsets from its centre in radians."""

    def spectrum(self, frequencies: Array) -> Array:
        """The factor on its fluxes at these frequencies in Hz."""
        return np.ones_like(frequencies)

    @property
    def values(self) -> Array:
        """All its parameters: the place, the shape and the fluxes."""
        return np.concatenate([self.place, self.shape, self.fluxes])

    def with_values(self, values: Array) -> Self:
        place, shape, fluxes = np.split(values, np.cumsum([len(self.place), len(self.shape)]))
        return replace(self, place=place, shape=shape, fluxes=fluxes)

    def predict(self, aperture: Aperture) -> Array:
        rows = aperture.rows
        centre = aperture.point_operator(self.place[None], np.zeros((1, 3)), by_channel=True)
        fluxes = np.outer(self.fluxes, self.spectrum(rows.frequencies))
        return (centre.forward(fluxes[:, None, :, None]) * self.envelope(rows)).astype(np.complex64)

    def derivatives(self, aperture: Aperture) -> Iterator[Array]:
        """Those of its visibilities by each of its `values` in turn, by central differences."""
        longest = max(largest(aperture.rows.u), largest(aperture.rows.v), 1.0)
        # It is linear in the fluxes, so any step serves for them.
        flux_steps = np.full(len(self.fluxes), largest(self.fluxes) or 1.0)
        steps = np.concatenate([np.full(2, _PLACE_STEP / longest), _SHAPE_STEP * self.shape, flux_steps])
        for step, move in zip(steps, np.diag(steps), strict=True):
            ahead, back = (self.with_values(self.values + side * move).predict(aperture) for side in (1, -1))
            yield (ahead - back).astype(complex) / (2 * step)

    def gradient(self, aperture: Aperture, values: Array) -> Array:
        return np.array([np.vdot(derivative, values).real for derivative in self.derivatives(aperture)])

    def at(self, frequency: float, order: int = 0) -> Self:
        factor = taylor_term(lambda near: self.spectrum(np.array([near])), frequency, order)
        return replace(self, fluxes=self.fluxes * factor)

    def on_pixels(self, grid: Grid) -> Array:
        offsets = (np.arange(_OVERSAMPLING) + 0.5) / _OVERSAMPLING - 0.5
        east, north = np.broadcast_arrays(grid.east - self.place[0], grid.north - self.place[1])
        total = sum(self.brightness(east + x * grid.dx, north + y * grid.dy) for x in offsets for y in offsets)
        return np.multiply.outer(self.fluxes, total * grid.dx * grid.dy / _OVERSAMPLING**2).astype(np.float32)

    def flux(self, grid: Grid) -> float:
        return float(self.fluxes[0] * grid.contains(self.place))

    def mixed(self, matrix: Array) -> Self:
        return replace(self, fluxes=matrix @ self.fluxes)

    def attenuated(self, pattern: Array, grid: Grid, power: int = 1) -> Self:
        gain = np.nan_to_num(pattern_at(pattern, grid, self.place[None]), nan=1)
        return replace(self, fluxes=self.fluxes * gain**power)

    def arrays(self) -> dict[str, Array]:
        return {"place": self.place, "shape": self.shape, "fluxes": self.fluxes}
