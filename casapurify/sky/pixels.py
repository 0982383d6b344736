"""Emission on the image's grid."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array, freeze, indices_of
from casapurify.core.grid import Grid
from casapurify.sky.band import Band
from casapurify.sky.component import Aperture, Component
from casapurify.sky.spectra import Spectra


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

    def on_band(self, spectra: Spectra) -> "Pixels":
        """As nearly the same emission as other carriers, or another band, allow."""
        # Those that emit, as an image of one row.
        y, x = (index[None] for index in indices_of(np.asarray(self.image.any(axis=0))))
        old = Pixels(self.image[:, y, x], self.spectra and self.spectra.within((y, x)))
        new = spectra.within((y, x))
        image = np.zeros((spectra.band.planes, *self.image.shape[1:]), np.float32)
        image[:, y, x] = new.band.fitted(lambda frequency: old.at(frequency).image, new.alpha, new.rm)
        return Pixels(image, spectra)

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
        return {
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
        return cls(arrays["model"], Spectra(band, arrays["alpha"], arrays["rm"]))
