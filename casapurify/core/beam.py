"""The restoring beam: fitting it, and convolving with it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.units import ARCSEC

_FWHM = np.sqrt(8 * np.log(2))
# In its major axes: where a beam has fallen to nothing.
_REACH = 2.5
# An image is convolved so many pixels at a time, so that a large one needs little more memory than its own.
_BAND_PIXELS = 1 << 19
# The main lobe is interpolated onto a patch that reaches this many samples from its centre, by a Lanczos kernel that
# reaches so many pixels.
_PATCH = 20
_LANCZOS = 8
_FIT_STEPS = 5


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
        return [
            min(int(_REACH * self.major / cell) + 2, size) for cell, size in ((grid.dy, grid.ny), (grid.dx, grid.nx))
        ]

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
    ratios = [np.linalg.eigvals(np.linalg.solve(widest.covariance, beam.covariance)).real.max() for beam in beams]
    growth = math.sqrt(max(ratios))
    return widest if growth < 1.001 else Beam(widest.major * growth, widest.minor * growth, widest.angle)


def fit_beam(psf: Array, grid: Grid, cutoff: float = 0.35) -> Beam:
    """The least-squares Gaussian of the main lobe above the cutoff, on a finely interpolated patch."""
    reach = 2.0
    while True:
        offsets = np.linspace(-reach, reach, 2 * _PATCH + 1)
        down, along = (_interpolator(offsets, size) for size in grid.shape)
        y, x = np.flatnonzero(down.any(axis=0)), np.flatnonzero(along.any(axis=0))
        patch = down[:, y] @ psf[np.ix_(y, x)] @ along[:, x].T
        lobe = _main_lobe(patch > cutoff)
        touches_edge = lobe[[0, -1]].any() or lobe[:, [0, -1]].any()
        if not touches_edge or reach >= max(grid.shape) / 2:
            break
        reach *= 1.5
    rows, columns = np.nonzero(lobe)
    east = -offsets[columns] * grid.dx / grid.dy
    north = offsets[rows]
    values = patch[lobe]
    # A fit to the logarithm starts Gauss–Newton steps on the values themselves.
    design = np.column_stack([east**2 / 2, east * north, north**2 / 2])
    terms = np.linalg.lstsq(design * values[:, None], -np.log(values) * values, rcond=None)[0]
    for _ in range(_FIT_STEPS):
        gaussian = np.exp(-design @ terms)
        terms += np.linalg.lstsq(design * gaussian[:, None], gaussian - values, rcond=None)[0]
    curvature = terms[[[0, 1], [1, 2]]] / grid.dy**2
    return Beam.from_curvature(curvature, widest=2 * max(grid.ny * grid.dy, grid.nx * grid.dx))


def _interpolator(offsets: Array, size: int) -> Array:
    """Lanczos weights (offset, pixel) for points about the centre pixel."""
    distance = offsets[:, None] - (np.arange(size) - size // 2)
    return np.sinc(distance) * np.sinc(distance / _LANCZOS) * (np.abs(distance) < _LANCZOS)


def _main_lobe(above: Array) -> Array:
    """The part of a patch's mask that is joined to its centre."""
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
    margin_y, margin_x = beam.reach(grid)
    support = grid.resized(2 * margin_y + 1, 2 * margin_x + 1)
    kernel = beam.sample(support.east, support.north)
    if conserve_flux:
        kernel /= max(kernel.sum(), beam.area / (grid.dx * grid.dy))
    height = min(max(_BAND_PIXELS // grid.nx, 8 * margin_y), grid.ny)
    padded_y = fft.good_size(min(height + 2 * margin_y, grid.ny) + margin_y + 1, True)
    padded_x = fft.good_size(grid.nx + margin_x + 1, True)

    # The kernel is even, so its spectrum is real, and it is small, so a direct sum gives that.
    down = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(padded_y), np.arange(-margin_y, margin_y + 1)))
    along = np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(padded_x), np.arange(-margin_x, margin_x + 1)))
    spectrum = (down @ kernel).view(float) @ along.view(float).T

    result = np.empty_like(images)
    for index, top in product(np.ndindex(images.shape[:-2]), range(0, grid.ny, height)):
        start = max(top - margin_y, 0)
        band = images[index][start : top + height + margin_y]
        plane = np.zeros((padded_y, padded_x))
        plane[: len(band), : grid.nx] = band
        waves = fft.r2c(plane)
        waves *= spectrum
        fft.c2r(waves, lastsize=padded_x, forward=False, inorm=2, out=plane, allow_overwriting_input=True)
        target = result[index][top : top + height]
        target[:] = plane[top - start :][: len(target), : grid.nx]
    return result
