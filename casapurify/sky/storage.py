"""A sky as named arrays, for the restart state and for the file of a model's spectra."""

from collections.abc import Mapping

import numpy as np

from casapurify.core.arrays import Array
from casapurify.sky.band import Band, Spectra
from casapurify.sky.model import Sky
from casapurify.sky.points import Points


def arrays_of(sky: Sky) -> dict[str, Array]:
    arrays = {"model": sky.pixels, "points": sky.points.table}
    if spectra := sky.spectra:
        band = spectra.band
        arrays.update(
            alpha=spectra.alpha,
            rm=spectra.rm,
            channels=band.channels,
            form=np.array([band.terms, band.rotating, band.lossy]),
        )
    return arrays


def sky_of(arrays: Mapping[str, Array], stokes: str) -> Sky:
    pixels, spectra = arrays["model"], None
    if "form" in arrays:
        terms, rotating, lossy = arrays["form"].tolist()
        spectra = Spectra(
            Band(arrays["channels"], stokes, terms, bool(rotating), bool(lossy)), arrays["alpha"], arrays["rm"]
        )
    # Format 1 had no points.
    return Sky(pixels, Points.from_table(arrays["points"]) if "points" in arrays else Points.none(len(pixels)), spectra)
