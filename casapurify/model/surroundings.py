"""The sky around the image."""

from typing import NamedTuple

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.noise import robust_deviation
from casapurify.core.smoothing import smoothed
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.sky import Sky
from casapurify.sky.spectra import Spectra

# The wider field has this many times the image's side, but no more than so many pixels along one.
_WIDER = 4
_MOST_PIXELS = 3072
# In direction cosines: the side of the widest square whose corners are on the sky.
_WIDEST = 1.3
# A residual is noise-like, so this is far below its noise.
_ACCURACY = 1e-3
# An outlier is this many times the scatter, and this many times any other extreme.
_LEAST_SCORE = 5.0
_STANDS_OUT = 1.3
# The widest Gaussian that is tried is about twice this share of the image.
_FIELD_PER_WIDTH = 16


class Outlier(NamedTuple):
    """Emission beyond the image: its l and m, and the deviation in pixels of the Gaussian that shows it best."""

    place: Array
    width: float


def outlier_in(residual: Array, wide: Grid, grid: Grid, beam_width: float) -> Outlier | None:
    """What a wider field's residual (y, x) shows most clearly at any scale, if that lies beyond the `grid`."""
    found, highest_score = None, _LEAST_SCORE
    window = grid.window_in(wide)
    octaves = max(int(np.log2(min(grid.shape) / _FIELD_PER_WIDTH / beam_width)), 0)
    for width in (0.0, *beam_width * 2.0 ** np.arange(1, octaves + 2)):
        image = smoothed(residual, width) if width else residual
        pixel = np.unravel_index(np.argmax(image), image.shape)
        # Calibration errors are as often negative as positive; a missed source is not.
        stands_out = image[pixel] > _STANDS_OUT * max(image[window].max(), -image.min())
        score = image[pixel] / (robust_deviation(image) + 1e-30)
        if stands_out and score > highest_score:
            found, highest_score = Outlier(wide.places_of(np.array(pixel)), max(width, beam_width)), score
    return found


def surroundings(data: VisibilityTerm, sky: Sky) -> tuple[VisibilityTerm, Sky] | None:
    """The data term of a wider field, with all but the points taken out, and a sky on it that has only those.

    None if no wider field can be seen: a mosaic has no one apparent sky, and the stations' terms end with the image.
    """
    grid = data.grid
    ny, nx = (
        max(size, min(_WIDER * size, _MOST_PIXELS, int(_WIDEST / step)))
        for size, step in ((grid.ny, grid.dy), (grid.nx, grid.dx))
    )
    if (ny, nx) == grid.shape or data.equation.differs_by_row or data.equation.is_mosaic:
        return None
    wide = data.less(sky.without_points()).with_equation(grid=grid.resized(ny, nx), accuracy=_ACCURACY)
    spectra = Spectra.flat(sky.spectra.band) if sky.spectra else None
    return wide, Sky.empty((len(sky.points.fluxes), ny, nx), spectra).with_points(sky.points)
