"""The restoring beam: fitting it, and convolving with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.tile import Tile
from casapurify.core.units import ARCSEC

_FWHM = np.sqrt(8 * np.log(2))
_BAND_PIXELS = 1 << 19
_PATCH = 20


@dataclass(frozen=True)
class Beam:
    """Full widths at half maximum, and the major axis's angle from north through east, in radians."""

    major: float
    minor: float
    angle: float = 0.0

    @classmethod
    def from_curvature(cls, curvature: Array, widest: float) -> "Beam":
        """Of exp(−½ rᵀCr), r = (east, north). An axis with no curvature is given the width `widest`."""
        values, vectors = np.linalg.eigh(curvature)
        major, minor = _FWHM / np.sqrt(np.maximum(values, (_FWHM / widest) ** 2))
        angle = (np.arctan2(*vectors[:, 0]) + np.pi / 2) % np.pi - np.pi / 2
        return cls(float(major), float(minor), float(angle))

    @property
    def area(self) -> float:
        """In steradians."""
        return 2 * np.pi * self.major * self.minor / _FWHM**2

    @property
    def covariance(self) -> Array:
        """Of the offsets (east, north), in radians²."""
        sine, cosine = np.sin(self.angle), np.cos(self.angle)
        axes = np.array([[sine, cosine], [cosine, -sine]]) * [self.major, self.minor] / _FWHM
        return axes @ axes.T

    def reach(self, grid: Grid) -> list[int]:
        """In pixels, along y and x: where it has fallen to nothing, or the image has ended."""
        return [min(int(2.5 * self.major / step) + 2, size) for step, size in ((grid.dy, grid.ny), (grid.dx, grid.nx))]

    def sample(self, east: Array, north: Array) -> Array:
        """The Gaussian of unit height at these offsets."""
        along = east * np.sin(self.angle) + north * np.cos(self.angle)
        across = east * np.cos(self.angle) - north * np.sin(self.angle)
        return np.exp(-0.5 * _FWHM**2 * ((along / self.major) ** 2 + (across / self.minor) ** 2))

    def record(self) -> dict[str, dict[str, float | str]]:
        """As CASA's tools write a beam."""
        return {
            "major": {"value": self.major / ARCSEC, "unit": "arcsec"},
            "minor": {"value": self.minor / ARCSEC, "unit": "arcsec"},
            "positionangle": {"value": float(np.degrees(self.angle)), "unit": "deg"},
        }


def common_beam(beams: Sequence[Beam]) -> Beam:
    """The widest, grown until it holds every other."""
    widest = max(beams, key=lambda beam: beam.area)
    growth = (
        max(np.linalg.eigvals(np.linalg.solve(widest.covariance, beam.covariance)).real.max() for beam in beams) ** 0.5
    )
    return widest if growth < 1.001 else Beam(float(widest.major * growth), float(widest.minor * growth), widest.angle)


def fit_beam(psf: Array, grid: Grid, cutoff: float = 0.35, tile: Tile | None = None) -> Beam:
    """The least-squares Gaussian of the main lobe above the cutoff, on a finely interpolated patch.

    The PSF may be on a `tile`.
    """
    reach = 2.0
    while True:
        steps = np.linspace(-reach, reach, 2 * _PATCH + 1)
        down, along = (_interpolator(steps, size) for size in grid.shape)
        y, x = (np.flatnonzero(own.any(axis=0)) for own in (down, along))
        values = (tile or Tile(grid.shape)).at(psf, *np.broadcast_arrays(y[:, None], x))
        patch = down[:, y] @ values @ along[:, x].T
        lobe = _main_lobe(patch > cutoff)
        if not (lobe[[0, -1]].any() or lobe[:, [0, -1]].any()) or reach >= max(grid.shape) / 2:
            break
        reach *= 1.5
    rows, columns = np.nonzero(lobe)
    east, north, values = -steps[columns] * grid.dx / grid.dy, steps[rows], patch[lobe]
    design = np.column_stack([east**2 / 2, east * north, north**2 / 2])
    terms = np.linalg.lstsq(design * values[:, None], -np.log(values) * values, rcond=None)[0]
    for _ in range(5):
        gaussian = np.exp(-design @ terms)
        terms += np.linalg.lstsq(design * gaussian[:, None], gaussian - values, rcond=None)[0]
    curvature = terms[[[0, 1], [1, 2]]] / grid.dy**2
    return Beam.from_curvature(curvature, widest=2 * max(grid.ny * grid.dy, grid.nx * grid.dx))


def _interpolator(offsets: Array, size: int) -> Array:
    """Lanczos weights (offset, pixel) for points about the centre pixel."""
    distance = offsets[:, None] - (np.arange(size) - size // 2)
    return np.sinc(distance) * np.sinc(distance / 8) * (np.abs(distance) < 8)


def _main_lobe(above: Array) -> Array:
    lobe = np.zeros(np.add(above.shape, 2), bool)
    lobe[_PATCH + 1, _PATCH + 1] = True
    while True:
        grown = above & (lobe[1:-1, 1:-1] | lobe[:-2, 1:-1] | lobe[2:, 1:-1] | lobe[1:-1, :-2] | lobe[1:-1, 2:])
        if np.array_equal(grown, lobe[1:-1, 1:-1]):
            return grown
        lobe[1:-1, 1:-1] = grown


def convolve(images: Array, beam: Beam, grid: Grid, conserve_flux: bool = False) -> Array:
    """(…, y, x) in Jy/pixel → Jy/beam, or Jy/pixel with `conserve_flux`. Nothing wraps around."""
    if not images.any():
        return np.zeros_like(images)
    margins = beam.reach(grid)
    support = grid.resized(2 * margins[0] + 1, 2 * margins[1] + 1)
    kernel = beam.sample(support.east, support.north)
    if conserve_flux:
        kernel /= max(kernel.sum(), beam.area / (grid.dx * grid.dy))
    # A band of rows at a time, so that a large image needs little more memory than its own.
    height = min(max(_BAND_PIXELS // grid.nx, 8 * margins[0]), grid.ny)
    reached = min(height + 2 * margins[0], grid.ny), grid.nx
    padded = [fft.good_size(size + margin + 1, True) for size, margin in zip(reached, margins, strict=True)]
    # The kernel is even, so its spectrum is real, and it is small, so a direct sum gives that.
    down, along = (
        np.exp(2j * np.pi * np.outer(axis, np.arange(-margin, margin + 1)))
        for axis, margin in zip((np.fft.fftfreq(padded[0]), np.fft.rfftfreq(padded[1])), margins, strict=True)
    )
    spectrum, result = (down @ kernel).view(float) @ along.conj().view(float).T, np.empty_like(images)
    for index, top in product(np.ndindex(images.shape[:-2]), range(0, grid.ny, height)):
        start, out, plane = max(top - margins[0], 0), result[index][top : top + height], np.zeros(padded)
        band = images[index][start : top + height + margins[0]]
        plane[: len(band), : grid.nx] = band
        waves = fft.r2c(plane)
        waves *= spectrum
        fft.c2r(waves, lastsize=padded[1], forward=False, inorm=2, out=plane, allow_overwriting_input=True)
        out[:] = plane[top - start :][: len(out), : grid.nx]
    return result
