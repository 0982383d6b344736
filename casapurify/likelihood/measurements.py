"""The measurement operator of one chunk."""

from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.ranks import ALONE, Ranks
from casapurify.core.tile import Tile
from casapurify.instrument.aperture import Aperture
from casapurify.instrument.viewed import ViewedPixels
from casapurify.model.jones import Part
from casapurify.model.measurement import Brightness, Measurement
from casapurify.sky.band import Spectra


def measurement(aperture: Aperture, response: Array, tile: Tile) -> Measurement:
    """Of images on the tile. The ranks' tiles together make the visibilities."""
    brightness, bare = Brightness(response), aperture.bare
    if not tile.is_part:
        if viewed := aperture.viewed:
            return _Viewed(bare, brightness, viewed=viewed)
        return Measurement(aperture.fourier, brightness, aperture.mueller)
    grid, offset = bare.grid.placed(tile.window)
    own = Measurement(
        replace(bare, grid=grid, offset=offset, copies=ALONE, tiles=tile.ranks), brightness, aperture.mueller
    )
    if viewed := replace(aperture, bare=replace(bare, copies=ALONE)).viewed:
        own = _Viewed(own.fourier, brightness, viewed=replace(viewed, tile=tile.window))
    return _Summed(own.fourier, brightness, own=own, ranks=tile.ranks)


@dataclass(frozen=True, eq=False)
class TiledAperture:
    """The `Instrument` of a sky whose pixels are on the tile."""

    aperture: Aperture
    tile: Tile

    def of_pixels(self, image: Array) -> Array:
        stokes = len(spectra.band.stokes) if (spectra := self.aperture.spectra) else len(image)
        return measurement(self.aperture, np.eye(stokes), self.tile).forward(image)

    def under(self, spectra: Spectra | None) -> "TiledAperture":
        return TiledAperture(self.aperture.under(spectra), self.tile)

    def of_points(self, places: Array, spreads: Array, carriers: Array) -> Part:
        return self.aperture.of_points(places, spreads, carriers)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Viewed(Measurement):
    viewed: ViewedPixels

    def forward(self, image: Array) -> Array:
        return self.brightness.forward(self.viewed.forward(image))

    def adjoint(self, values: Array) -> Array:
        return self.viewed.adjoint(self.brightness.adjoint(values))

    def add_adjoint(self, values: Array, image: Array) -> None:
        self.viewed.add_adjoint(self.brightness.adjoint(values), image)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Summed(Measurement):
    own: Measurement
    ranks: Ranks

    def forward(self, image: Array) -> Array:
        return self.ranks.total(self.own.forward(image))

    def adjoint(self, values: Array) -> Array:
        return self.own.adjoint(values)

    def add_adjoint(self, values: Array, image: Array) -> None:
        self.own.add_adjoint(values, image)
