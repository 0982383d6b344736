"""Points that the pixels hold. One that varies does not look like the PSF, so the search for points leaves it there."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.maxima import local_maxima
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky

# In the beam's deviations: a peak is compact if the first radius holds this share of the flux within the second.
_RADII = (1.7, 4.0)
_COMPACT_SHARE = 0.7
_MOST_PEAKS = 100


class CompactPeaks:
    """Those of a sky's `brightness` (y, x) above the `least`. `width` is the beam's deviation in pixels."""

    def __init__(self, sky: Sky, grid: Grid, brightness: Array, *, least: float, width: float) -> None:
        self._sky = sky
        pixels = np.argwhere(sky.image[0] > 0)
        fluxes = sky.image[0][*pixels.T]
        self._members = []
        for peak in local_maxima(brightness, least)[:_MOST_PEAKS]:
            inner, outer = np.linalg.norm(pixels - peak, axis=1) < width * np.array(_RADII)[:, None]
            if fluxes[inner].sum() > _COMPACT_SHARE * fluxes[outer].sum():
                self._members.append(pixels[inner])
        middles = [np.average(each, axis=0, weights=sky.image[0][*each.T]) for each in self._members]
        places = grid.places_of(np.reshape(middles, (-1, 2)))
        carriers = sky.spectra.carriers_at(grid, places) if sky.spectra and len(places) else np.zeros((len(places), 2))
        image = sky.pixels.first_screen.image
        sums = np.reshape([image[:, *each.T].sum(axis=1) for each in self._members], (-1, len(image)))
        self.points = Points(sums.T.astype(float), places, np.zeros((len(places), 3)), carriers, sky.points.band)

    def made_points(self, places: Array) -> Sky:
        """The sky with those of the peaks that are among some places as points. With none, it is the sky itself."""
        chosen = np.flatnonzero((self.points.places[:, None] == places).all(axis=-1).any(axis=1))
        if not len(chosen):
            return self._sky
        image = self._sky.image.copy()
        for number in chosen:
            image[:, *self._members[number].T] = 0
        return self._sky.with_image(image).with_points(Points.joined([self._sky.points, self.points[chosen]]))
