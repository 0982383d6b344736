"""What every kind of emission can do, and what it may ask of the telescope."""

from abc import ABC, abstractmethod
from typing import Protocol, Self

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam, convolve
from casapurify.core.grid import Grid
from casapurify.data.visibilities import Rows
from casapurify.optim.operators.operator import Operator
from casapurify.sky.spectra import Spectra


class Aperture(Protocol):
    """Some rows of an observation, with all that stands between them and the sky."""

    @property
    def rows(self) -> Rows: ...

    def on(self, grid: Grid) -> "Aperture":
        """The same, for pixels on another grid."""

    def pixel_operator(self, spectra: Spectra | None) -> Operator:
        """From an image's planes (plane, y, x) in Jy/pixel to the visibilities (Stokes, row, channel) in Jy."""

    def point_operator(self, places: Array, spreads: Array, by_channel: bool) -> Operator:
        """From the fluxes (Stokes, 1, channel, point) of points to the visibilities (Stokes, row, channel), in Jy.

        Unless the fluxes are given `by_channel`, that axis has one entry. The adjoint has six on the second axis: the
        derivatives of Re Σ conj(V)·values by the flux, and then for a unit flux by l, m and the three `spreads`.
        """


class Visible(Protocol):
    """A component, or a whole sky."""

    def predict(self, aperture: Aperture) -> Array:
        """The visibilities (Stokes, row, channel) in Jy."""


class Component(ABC):
    """One kind of emission, with its spectrum. It never changes: each method returns a new one.

    A component that has a spectrum is drawn by first taking it `at` a frequency.
    """

    @abstractmethod
    def predict(self, aperture: Aperture) -> Array:
        """The visibilities (Stokes, row, channel) in Jy."""

    @abstractmethod
    def gradient(self, aperture: Aperture, values: Array) -> Array:
        """The derivatives of Re Σ conj(V)·values by its parameters, where V is its prediction."""

    @abstractmethod
    def at(self, frequency: float, order: int = 0) -> Self:
        """With a flat spectrum: as it is at a frequency ν₀, or its Taylor term of some order in (ν − ν₀)/ν₀."""

    @abstractmethod
    def on_pixels(self, grid: Grid) -> Array:
        """(Stokes, y, x) in Jy/pixel."""

    def restored(self, beam: Beam, grid: Grid) -> Array:
        """(Stokes, y, x) in Jy/beam, as a new array."""
        return convolve(self.on_pixels(grid), beam, grid)

    @abstractmethod
    def flux(self, grid: Grid) -> float:
        """Of its first plane, within the image, in Jy."""

    @abstractmethod
    def mixed(self, matrix: Array) -> Self:
        """With the planes Σ_j matrix[i, j] · planes[j]. This chooses, adds or scales Stokes parameters."""

    @abstractmethod
    def attenuated(self, pattern: Array, grid: Grid, power: int = 1) -> Self:
        """Times a primary beam (y, x), or over it if `power` is −1. The pattern is NaN where it is not known."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """All that must be stored of it."""


def pattern_at(pattern: Array, grid: Grid, places: Array) -> Array:
    """A primary beam (y, x) at some places. It is NaN on a pixel where the pattern is, and beyond the image."""
    known = grid.contains(places) & np.isfinite(pattern[grid.nearest(places)])
    y, x, weights = grid.neighbours(places)
    weights *= np.isfinite(pattern[y, x])
    return np.sum(np.nan_to_num(pattern[y, x]) * weights, axis=0) / np.where(known, weights.sum(axis=0), np.nan)
