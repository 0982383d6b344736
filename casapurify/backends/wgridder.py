"""The Fourier transform by ducc0's w-gridder (Arras et al. 2021)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ducc0 import wgridder

from casapurify.backends.gridder import (
    FINEST_SINGLE_ACCURACY,
    SMALLEST_W_FIELD,
    FourierTransform,
    emission_box,
    needs_w_terms,
    require_finite,
    subgrid,
)
from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED, Grid, Window

# ducc0 takes only images whose sides are even and have at least this many pixels.
_SMALLEST_SIDE = 32
# In Hz. ducc0 takes only positive frequencies, and this one stands for zero.
_LOWEST_FREQUENCY = 1e-3
# A box away from the phase centre costs more for each pixel, so it pays only below this share of the image.
_LARGEST_CUT = 0.5


@dataclass(frozen=True)
class WGridder:
    """The `Gridder` that leaves all the work to ducc0, in single or double precision."""

    @property
    def name(self) -> str:
        return "ducc0's wgridder"

    def transform(
        self,
        grid: Grid,
        uvw: Array,
        frequencies: Array,
        *,
        accuracy: float = FINEST_SINGLE_ACCURACY,
        w_terms: bool = True,
        centre: tuple[float, float] = (0.0, 0.0),
        active: Array | None = None,
        nthreads: int = 1,
    ) -> FourierTransform:
        uvw = np.asarray(uvw, float)
        frequencies = np.asarray(frequencies, float)
        per_metre = np.abs(frequencies).max(initial=0) / LIGHT_SPEED
        require_finite(uvw.sum() * per_metre)
        return WTransform(
            grid=grid,
            centre=centre,
            uvw=uvw,
            frequencies=frequencies,
            longest_w=float(np.abs(uvw[:, 2]).max(initial=0) * per_metre) if w_terms else 0.0,
            accuracy=accuracy,
            active=active,
            nthreads=nthreads,
        )


@dataclass(frozen=True, eq=False)
class WTransform:
    """A `FourierTransform` by ducc0. `longest_w` is in wavelengths, and is zero if the w-terms are to be ignored."""

    grid: Grid
    centre: tuple[float, float]
    uvw: Array
    frequencies: Array
    longest_w: float
    accuracy: float
    active: Array | None
    nthreads: int

    def forward(self, image: Array) -> Array:
        values: Array = np.zeros((len(image), len(self.uvw), len(self.frequencies)), self._complex)
        if values.size == 0:
            return values
        channels = self._rising_channels()
        samples = self._sample_options(channels)
        for plane, predicted in zip(image, values, strict=True):
            window = self._window_to_transform(plane)
            if window is None:
                continue
            grid, centre = subgrid(self.grid, self.centre, window)
            dirty = _padded_image(plane[window], grid, self._real)
            options = samples | self._image_options(grid, centre)
            if isinstance(channels, slice):
                wgridder.dirty2vis(dirty=dirty, vis=predicted, **options)
            else:
                predicted[:, channels] = wgridder.dirty2vis(dirty=dirty, **options)
        return values

    def adjoint(self, values: Array) -> Array:
        image: Array = np.zeros((len(values), *self.grid.shape), self._real)
        if image.size == 0 or values.size == 0:
            return image
        channels = self._rising_channels()
        options = self._sample_options(channels) | self._image_options(self.grid, self.centre)
        padded = _padded_grid(self.grid)
        for plane, dirty in zip(values, image, strict=True):
            if not plane.any():
                continue
            vis: Array = np.ascontiguousarray(plane[:, channels], self._complex)
            if padded == self.grid:
                wgridder.vis2dirty(vis=vis, dirty=dirty, **options)
            else:
                whole = wgridder.vis2dirty(vis=vis, npix_x=padded.ny, npix_y=padded.nx, **options)
                dirty[:] = whole[self.grid.window_in(padded)]
        return image

    @property
    def _real(self) -> type:
        return np.float32 if self.accuracy >= FINEST_SINGLE_ACCURACY else np.float64

    @property
    def _complex(self) -> type:
        return np.complex64 if self.accuracy >= FINEST_SINGLE_ACCURACY else np.complex128

    def _window_to_transform(self, plane: Array) -> Window | None:
        """Return the box of a plane's emission if that is cheaper, or else the whole plane. None if it is empty."""
        whole = (slice(0, self.grid.ny), slice(0, self.grid.nx))
        box = emission_box(plane[None], whole)
        if box is None:
            return None
        cut = _padded_grid(self.grid.placed(box)[0])
        if cut.size > _LARGEST_CUT * self.grid.size:
            return whole
        if cut.corner <= SMALLEST_W_FIELD and needs_w_terms(self.grid, self.centre, self.longest_w, self.accuracy):
            return whole
        return box

    def _rising_channels(self) -> Array | slice:
        """Return the index that puts the channels in the order that ducc0 wants."""
        if (np.diff(self.frequencies) >= 0).all():
            return slice(None)
        return np.argsort(self.frequencies)

    # ducc0 pairs u with an image's first axis, and ours is y. Giving it (v, u, w) saves transposing the images.

    def _sample_options(self, channels: Array | slice) -> dict[str, Any]:
        mask = None
        if self.active is not None:
            mask = np.ascontiguousarray(self.active[:, channels] != 0).view(np.uint8)
        return {
            "uvw": self.uvw.take([1, 0, 2], axis=1),
            "freq": np.maximum(self.frequencies[channels], _LOWEST_FREQUENCY),
            "mask": mask,
            "epsilon": self.accuracy,
            "nthreads": self.nthreads,
        }

    def _image_options(self, grid: Grid, centre: tuple[float, float]) -> dict[str, Any]:
        east, north = centre
        return {
            "pixsize_x": grid.dy,
            "pixsize_y": grid.dx,
            "center_x": -north,
            "center_y": -east,
            # ducc0's exponent has the other sign. Our x runs westward, which undoes that on one axis already.
            "flip_u": True,
            "do_wgridding": needs_w_terms(grid, centre, self.longest_w, self.accuracy),
            "divide_by_n": False,
        }


def _padded_grid(grid: Grid) -> Grid:
    """Return the least grid with the same centre that ducc0 takes."""
    return grid.resized(max(_SMALLEST_SIDE, grid.ny + grid.ny % 2), max(_SMALLEST_SIDE, grid.nx + grid.nx % 2))


def _padded_image(plane: Array, grid: Grid, real: type) -> Array:
    padded = _padded_grid(grid)
    if padded == grid:
        return np.asarray(plane, real)
    image: Array = np.zeros(padded.shape, real)
    image[grid.window_in(padded)] = plane
    return image
