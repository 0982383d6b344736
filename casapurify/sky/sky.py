"""The sky as a sum of components."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import iadd
from typing import cast

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import Grid
from casapurify.sky.component import Aperture, Component
from casapurify.sky.pixels import Pixels
from casapurify.sky.points import Points
from casapurify.sky.source import Source
from casapurify.sky.spectra import Spectra


@dataclass(frozen=True, eq=False)
class Sky:
    """A list of components. Every sky begins with its pixels and its points, either of which may be empty."""

    components: tuple[Component, ...]

    @classmethod
    def of(cls, pixels: Pixels, points: Points | None = None, others: Iterable[Component] = ()) -> "Sky":
        """The points share the pixels' band, and have no planes for the pixels' further screens."""
        band = pixels.spectra.band if pixels.spectra else None
        if points is None:
            points = Points.none(band.planes if band else len(pixels.image), band)
        elif points.band is not band:
            points = replace(points, band=band)
        return cls((pixels, points, *others))

    @classmethod
    def empty(cls, shape: tuple[int, ...], spectra: Spectra | None = None) -> "Sky":
        return cls.of(Pixels(np.zeros(shape, np.float32), spectra))

    @classmethod
    def stacked(cls, skies: Sequence["Sky"]) -> "Sky":
        """Flat skies of different Stokes parameters, as one."""
        if len(skies) == 1:
            return skies[0]
        image = np.concatenate([sky.image for sky in skies])
        ends = np.cumsum([len(sky.image) for sky in skies])
        embeddings = np.split(np.eye(len(image)), ends[:-1], axis=1)
        pairs = list(zip(skies, embeddings, strict=True))
        points = Points.joined([sky.points.mixed(embedding) for sky, embedding in pairs])
        others = [other.mixed(embedding) for sky, embedding in pairs for other in sky.others]
        return cls.of(Pixels(image), points, others)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], stokes: str) -> "Sky":
        """The pixels and the points. Format 1 had no points."""
        points = Points.from_arrays(arrays) if "points" in arrays else None
        return cls.of(Pixels.from_arrays(arrays, stokes), points)

    @property
    def pixels(self) -> Pixels:
        return cast(Pixels, self.components[0])

    @property
    def points(self) -> Points:
        return cast(Points, self.components[1])

    @property
    def others(self) -> tuple[Component, ...]:
        return self.components[2:]

    @property
    def sources(self) -> list[Source]:
        """The user's components."""
        return [component for component in self.others if isinstance(component, Source)]

    @property
    def image(self) -> Array:
        """The pixels' planes."""
        return self.pixels.image

    @property
    def spectra(self) -> Spectra | None:
        """The pixels' spectra."""
        return self.pixels.spectra

    @property
    def is_empty(self) -> bool:
        return not (len(self.points) or self.others or self.image.any())

    def with_image(self, image: Array) -> "Sky":
        return self.with_pixels(Pixels(image, self.spectra))

    def with_pixels(self, pixels: Pixels) -> "Sky":
        return Sky.of(pixels, self.points, self.others)

    def with_points(self, points: Points) -> "Sky":
        return Sky.of(self.pixels, points, self.others)

    def on_first_screen(self) -> "Sky":
        """Without the pixels' further screens, so that they have the planes of the points."""
        return self.with_pixels(self.pixels.first_screen)

    def without_points(self) -> "Sky":
        return Sky.of(self.pixels, None, self.others)

    def with_others(self, others: Iterable[Component]) -> "Sky":
        return Sky.of(self.pixels, self.points, others)

    def on_band(self, spectra: Spectra, carriers: Array) -> "Sky":
        """As nearly the same sky as these spectra of the pixels, and these carriers of the points, allow."""
        return Sky.of(self.pixels.on_band(spectra), self.points.on_band(spectra.band, carriers), self.others)

    def at(self, frequency: float, order: int = 0) -> "Sky":
        """The flat sky that is this one at a frequency ν₀, or its Taylor term of some order in (ν − ν₀)/ν₀."""
        return Sky(tuple(component.at(frequency, order) for component in self.components))

    def mixed(self, matrix: Array) -> "Sky":
        """A flat sky with the Stokes parameters Σ_j matrix[i, j] · S_j."""
        return Sky(tuple(component.mixed(matrix) for component in self.components))

    def scaled(self, factors: Array | float, stokes: int) -> "Sky":
        """With each of its so many Stokes parameters times a factor, in every spectral term."""
        by_stokes = np.broadcast_to(factors, stokes).astype(float)
        points = self.points.mixed(np.diag(np.resize(by_stokes, len(self.points.fluxes))))
        return Sky.of(self.pixels.scaled(by_stokes), points, (other.mixed(np.diag(by_stokes)) for other in self.others))

    def attenuated(self, pattern: Array, grid: Grid, power: int = 1) -> "Sky":
        """Times a primary beam (y, x), or over it if `power` is −1."""
        return Sky(tuple(component.attenuated(pattern, grid, power) for component in self.components))

    def flux(self, grid: Grid) -> float:
        """Of the first plane, within the image."""
        return sum(component.flux(grid) for component in self.components)

    def predict(self, aperture: Aperture) -> Array:
        return reduce(np.add, (component.predict(aperture) for component in self._present))

    def on_pixels(self, grid: Grid) -> Array:
        """(Stokes, y, x) in Jy/pixel."""
        return reduce(np.add, (component.on_pixels(grid) for component in self._present))

    def restored(self, beam: Beam, grid: Grid) -> Array:
        """(Stokes, y, x) in Jy/beam, as a new array."""
        return reduce(iadd, (component.restored(beam, grid) for component in self._present))

    def arrays(self) -> dict[str, Array]:
        """Those of the pixels and the points. The rest are few numbers, which the run's record holds."""
        return {**self.pixels.arrays(), **self.points.arrays()}

    @property
    def _present(self) -> tuple[Component, ...]:
        return self.components if len(self.points) else (self.pixels, *self.others)


@dataclass(frozen=True, eq=False)
class SkyByStokes:
    """The skies of groups of Stokes parameters that were solved apart, each with its spectra."""

    skies: Sequence[Sky]

    def predict(self, aperture: Aperture) -> Array:
        if any(sky.spectra for sky in self.skies):
            return np.concatenate([sky.predict(aperture) for sky in self.skies])
        return Sky.stacked(self.skies).predict(aperture)
