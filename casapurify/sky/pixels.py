"""Emission on the image's grid."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array, freeze, indices_of
from casapurify.core.grid import Grid
from casapurify.sky.band import Band
from casapurify.sky.component import Aperture, Component
from casapurify.sky.spectra import Screen, Spectra, by_plane


@dataclass(frozen=True, eq=False)
class Pixels(Component):
    """The unknown of the convex problem. `image` is (Stokes, y, x) in Jy/pixel, or with `spectra` its band's planes."""

    image: Array
    spectra: Spectra | None = None

    def __post_init__(self) -> None:
        freeze(self.image)

    def predict(self, aperture: Aperture) -> Array:
        return aperture.pixel_operator(self.spectra).forward(self.image)

    def gradient(self, aperture: Aperture, values: Array) -> Array:
        return aperture.pixel_operator(self.spectra).adjoint(values)

    def at(self, frequency: float, order: int = 0) -> "Pixels":
        if self.spectra is None:
            return Pixels(np.zeros_like(self.image)) if order else self
        return Pixels(self.spectra.taylor_term(self.image, frequency, order))

    def by_channel(self, frequencies: Array) -> Array:
        """(Stokes, channel, y, x): what these channels see."""
        spectra = self.spectra
        return np.stack([spectra.at(each).forward(self.image) if spectra else self.image for each in frequencies], 1)

    @property
    def first_screen(self) -> "Pixels":
        spectra = self.spectra
        if not (spectra and spectra.further):
            return self
        return Pixels(self.image[: spectra.band.planes], replace(spectra, further=()))

    def by_screen(self) -> list["Pixels"]:
        """The first screen with every Stokes parameter, and then each further one's Q and U."""
        spectra = self.spectra
        if not (spectra and spectra.further):
            return [self]
        further = [
            Pixels(self.image[planes] * screen.support, spectra.of_screen(screen))
            for planes, screen in zip(spectra.linear_planes[1:], spectra.further, strict=True)
        ]
        return [self.first_screen, *further]

    def on_band(self, spectra: Spectra) -> "Pixels":
        """As nearly the same emission as other carriers, or another band, allow. Further screens must correspond."""
        if spectra.further:
            targets = [replace(spectra, further=()), *map(spectra.of_screen, spectra.further)]
            images = [old.on_band(new).image for old, new in zip(self.by_screen(), targets, strict=True)]
            return Pixels(np.concatenate(images), spectra)
        # Those that emit, as an image of one row.
        y, x = (index[None] for index in indices_of(np.asarray(self.image.any(axis=0))))
        old = Pixels(self.image[:, y, x], self.spectra and self.spectra.within((y, x)))
        new = spectra.within((y, x))
        image = np.zeros((spectra.planes, *self.image.shape[1:]), np.float32)
        image[:, y, x] = new.band.fitted(lambda frequency: old.at(frequency).image, new.alpha, new.rm)
        return Pixels(image, spectra)

    def scaled(self, factors: Array) -> "Pixels":
        """With each Stokes parameter times its factor, in every term and screen."""
        return replace(self, image=self.image * by_plane(factors, self.spectra).astype(np.float32)[:, None, None])

    def on_pixels(self, grid: Grid) -> Array:
        return self.image

    def flux(self, grid: Grid) -> float:
        return float(self.image[0].sum(dtype=float))

    def mixed(self, matrix: Array) -> "Pixels":
        return replace(self, image=np.tensordot(matrix.astype(np.float32), self.image, 1))

    def attenuated(self, pattern: Array, grid: Grid, power: int = 1) -> "Pixels":
        """Pixels are zeroed where the pattern is not known."""
        image = self.image * pattern if power > 0 else self.image / pattern
        return replace(self, image=np.nan_to_num(image).astype(np.float32))

    def arrays(self) -> dict[str, Array]:
        if self.spectra is None:
            return {"model": self.image}
        band = self.spectra.band
        further = self.spectra.further
        of_further = {
            "further_rm": np.array([screen.rm for screen in further]),
            "further_support": np.array([screen.support for screen in further]),
        }
        return {
            **(of_further if further else {}),
            "model": self.image,
            "alpha": self.spectra.alpha,
            "rm": self.spectra.rm,
            "channels": np.array([band.frequencies, band.shares, band.widths]),
            "form": np.array([band.terms, band.rotating, band.lossy]),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], stokes: str) -> "Pixels":
        if "form" not in arrays:
            return cls(arrays["model"])
        frequencies, shares, widths = arrays["channels"]
        terms, rotating, lossy = arrays["form"].tolist()
        band = Band(frequencies, shares, widths, stokes, terms=terms, rotating=bool(rotating), lossy=bool(lossy))
        further = tuple(map(Screen, arrays.get("further_rm", ()), arrays.get("further_support", ())))
        return cls(arrays["model"], Spectra(band, arrays["alpha"], arrays["rm"], further))
