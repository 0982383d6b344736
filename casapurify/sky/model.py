"""The sky as a sum of components."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import iadd

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import Grid, Window
from casapurify.core.tile import Tile
from casapurify.sky.band import Band, Spectra
from casapurify.sky.component import Component, Instrument
from casapurify.sky.pixels import Pixels
from casapurify.sky.points import Points


@dataclass(frozen=True, eq=False)
class Sky:
    """It is itself a `Component`. `pixels` is (Stokes, y, x) in Jy/pixel: the unknown of the convex problem.

    With `spectra`, the pixels and the points' fluxes are its band's planes, and the sky is drawn `at` a frequency.
    """

    pixels: Array
    points: Points
    spectra: Spectra | None = None

    @classmethod
    def of_pixels(cls, pixels: Array) -> "Sky":
        return cls(pixels, Points.none(len(pixels)))

    @classmethod
    def empty(cls, shape: tuple[int, int, int]) -> "Sky":
        return cls.of_pixels(np.zeros(shape, np.float32))

    @classmethod
    def stacked(cls, skies: Sequence["Sky"]) -> "Sky":
        """Skies of different Stokes parameters as one."""
        if len(skies) == 1:
            return replace(skies[0], spectra=None)
        pixels, ends = np.concatenate([sky.pixels for sky in skies]), np.cumsum([len(sky.pixels) for sky in skies])
        pads = [((end - len(sky.pixels), len(pixels) - end), (0, 0)) for sky, end in zip(skies, ends, strict=True)]
        points = [sky.points.with_fluxes(np.pad(sky.points.fluxes, pad)) for sky, pad in zip(skies, pads, strict=True)]
        return cls(pixels, Points.joined(points))

    @property
    def components(self) -> list[Component]:
        return [Pixels(self.pixels), self.points] if len(self.points) else [Pixels(self.pixels)]

    @property
    def is_empty(self) -> bool:
        return not (self.pixels.any() or len(self.points))

    def is_empty_on(self, tile: Tile) -> bool:
        """In the whole field, of which the pixels are this tile."""
        return not tile.any(not self.is_empty)

    def on_root(self, tile: Tile) -> "Sky":
        """From a tile's pixels to the whole field's there, and to none on the other ranks."""
        return replace(self, pixels=tile.whole_on(self.pixels, 0))

    def flux(self, grid: Grid, tile: Tile | None = None) -> float:
        """Of the first plane, within the image, of which the pixels may be a tile."""
        inside = self.points.fluxes[0, grid.contains(self.points.places)]
        return float((tile or Tile(grid.shape)).sum(float(self.pixels[0].sum(dtype=float))) + inside.sum())

    def times(self, pattern: Array, grid: Grid, power: int = 1, tile: Tile | None = None) -> "Sky":
        """Times a beam (y, x), or over it if `power` is −1. Where it is NaN, pixels are zeroed and points are kept."""
        gains = np.nan_to_num(gains_at(pattern, grid, self.points.places), nan=1) ** power
        own = tile.cut(pattern) if tile else pattern
        pixels = np.nan_to_num(self.pixels * own if power > 0 else self.pixels / own)
        return Sky(pixels.astype(np.float32), self.points.with_fluxes(self.points.fluxes * gains), self.spectra)

    def with_maps_on(self, window: Window) -> "Sky":
        """Where the pixels are a window of the field, the spectra's maps must be cut to it for any work on both."""
        return replace(self, spectra=self.spectra and self.spectra.within(window))

    def at(self, frequency: float, order: int = 0) -> "Sky":
        """The flat sky that is this one at a frequency ν₀, or its Taylor term of some order in (ν − ν₀)/ν₀."""
        if self.spectra is None:
            return self if not order else Sky(0 * self.pixels, self.points.with_fluxes(0 * self.points.fluxes))
        spectra, (alpha, rm) = self.spectra, self.points.carriers.T
        pixels = taylor_term(spectra.band, self.pixels, spectra.alpha, spectra.rm, frequency, order)
        fluxes = taylor_term(spectra.band, self.points.fluxes, alpha, rm, frequency, order)
        return Sky(pixels.astype(np.float32), replace(self.points, fluxes=fluxes, carriers=0 * self.points.carriers))

    def under_spectra(self, spectra: Spectra, carriers: Array, tile: Tile | None = None) -> "Sky":
        """As nearly the same sky as other carriers, or another band, allow."""
        own, maps = (self.with_maps_on(tile.window), spectra.within(tile.window)) if tile else (self, spectra)
        pixels = spectra.band.fitted(lambda frequency: own.at(frequency).pixels, maps.alpha, maps.rm)
        bare = replace(self, pixels=self.pixels[:, :1, :1], spectra=self.spectra and Spectra.flat(self.spectra.band))
        fluxes = spectra.band.fitted(lambda frequency: bare.at(frequency).points.fluxes, *carriers.T)
        return Sky(pixels, replace(self.points, fluxes=fluxes, carriers=carriers), spectra)

    def planes(self, chosen: list[int]) -> "Sky":
        points = self.points.with_fluxes(self.points.fluxes[chosen])
        return Sky(self.pixels[chosen], points[np.flatnonzero(points.fluxes.any(axis=0))])

    def visibilities(self, instrument: Instrument) -> Array:
        return reduce(np.add, (component.visibilities(instrument.under(self.spectra)) for component in self.components))

    def on_pixels(self, grid: Grid) -> Array:
        return reduce(np.add, (component.on_pixels(grid) for component in self.components))

    def under(self, beam: Beam, grid: Grid) -> Array:
        return reduce(iadd, (component.under(beam, grid) for component in self.components))


@dataclass(frozen=True, eq=False)
class Stack:
    """The skies of groups of Stokes parameters that were solved apart, each with spectra of its own."""

    skies: Sequence[Sky]

    def visibilities(self, instrument: Instrument) -> Array:
        if not any(sky.spectra for sky in self.skies):
            return Sky.stacked(self.skies).visibilities(instrument)
        return np.concatenate([sky.visibilities(instrument) for sky in self.skies])


def taylor_term(band: Band, planes: Array, alpha: Array, rm: Array, frequency: float, order: int) -> Array:
    if not order:
        return band.carrier(alpha, rm, frequency, observed=False).forward(planes)
    # Central differences, in double precision.
    steps, size = np.arange(-order - 1, order + 2), 10.0 ** (order / 2 - 4.5)
    shares, (planes, alpha, rm) = (
        np.linalg.inv(np.vander(steps, increasing=True))[order] / size**order,
        (own.astype(float) for own in (planes, alpha, rm)),
    )
    terms = (
        share * taylor_term(band, planes, alpha, rm, frequency * (1 + size * step), 0)
        for step, share in zip(steps, shares, strict=True)
    )
    return reduce(np.add, terms)


def gains_at(pattern: Array, grid: Grid, places: Array) -> Array:
    """A beam (y, x) at some places; NaN on a pixel where it is NaN, and beyond the image."""
    known = grid.contains(places) & np.isfinite(pattern[grid.nearest(places)])
    y, x, weights = grid.neighbours(places)
    weights *= np.isfinite(pattern[y, x])
    return np.sum(np.nan_to_num(pattern[y, x]) * weights, axis=0) / np.where(known, weights.sum(axis=0), np.nan)
