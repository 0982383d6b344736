"""The residual of a field wider than the image."""

from dataclasses import replace

from casapurify.core.arrays import Array
from casapurify.likelihood.likelihood import Likelihood
from casapurify.sky.band import Spectra

_WIDER, _MOST_PIXELS = 4, 3072
# In direction cosines: the widest square whose corners are on the sky.
_WIDEST = 1.3


def surroundings(likelihood: Likelihood, pixels: Array) -> Likelihood | None:
    """The data term of points on a wider grid, with the pixels taken out; None if no wider field can be seen."""
    grid, mueller = likelihood.grid, likelihood.mueller
    sides = (grid.ny, grid.dy), (grid.nx, grid.dx)
    wide = grid.resized(*(max(size, min(_WIDER * size, _MOST_PIXELS, int(_WIDEST / step))) for size, step in sides))
    # The stations' terms are not known beyond the field, nor is a Mueller term that varies. A mosaic has no one
    # apparent sky.
    if wide == grid or likelihood.stations or (likelihood.beams and likelihood.beams.is_mosaic):
        return None
    uniform = mueller if mueller and mueller.matrix.shape[-2:] == (1, 1) else None
    rest = likelihood.less_pixels(pixels)
    spectra = likelihood.spectra and Spectra.flat(likelihood.spectra.band)
    return replace(
        rest,
        grid=wide,
        mueller=uniform,
        nuisance=None,
        accuracy=1e-3,
        uncropped=likelihood,
        beams=None,
        spectra=spectra,
    )
