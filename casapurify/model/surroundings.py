"""The sky around the image."""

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
    return wide, Sky.empty((len(sky.image), ny, nx), spectra).with_points(sky.points)
