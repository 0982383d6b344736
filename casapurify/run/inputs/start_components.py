"""A start from a list of components: a sky model of WSClean's or DP3's, or a model of DIFMAP's."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import Grid
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError
from casapurify.io.sources.difmap import read_difmap_model
from casapurify.io.sources.sky_model import is_sky_model, read_sky_model
from casapurify.io.text import read_text
from casapurify.points.blobs import spreads_of
from casapurify.sky.pixels import Pixels
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky

# In pixels: a Gaussian whose deviation is above this is drawn on the pixels.
_WIDE = 2.0
# So are components that stand this close, as CLEAN's do, since they could not be fitted as points.
_CROWDED = 5.0
# A component is in the field's sidelobes up to this sine of its angle from the centre.
_FARTHEST = 0.99


class StartComponents:
    """With `exact`, for a start that is only predicted, crowded components stay points too."""

    def __init__(self, path: Path, grid: Grid, observation: Observation, stokes: str, exact: bool) -> None:
        text, centre = read_text(path), observation.centre
        components = (
            read_sky_model(text, path) if is_sky_model(text) else read_difmap_model(text, path, observation.pointing)
        )
        cosines = np.array([centre.cosines_of(component.direction) for component in components]).reshape(-1, 3)
        if not grid.contains(cosines[cosines[:, 2] > 0, :2]).any():
            raise DataError(f"The startmodel {path} has no component inside this field. Check its coordinates.")
        is_visible = (cosines[:, 2] > 0) & (np.hypot(*cosines.T[:2]) < _FARTHEST)
        self._components = [component for component, visible in zip(components, is_visible, strict=True) if visible]
        self._grid = grid
        self._stokes = ["IQUV".index(name) for name in stokes]

        places = cosines[is_visible, :2]
        covariances = np.array([(component.shape or Beam(0, 0)).covariance for component in self._components])
        carriers = [
            (
                component.terms[0] if component.terms and component.is_logarithmic else 0.0,
                component.rm,
            )
            for component in self._components
        ]
        self._points = Points(np.zeros((1, len(places))), places, spreads_of(covariances), np.array(carriers))
        inside, pixel = grid.contains(places), max(grid.dx, grid.dy)
        deviations = np.sqrt(np.maximum(np.linalg.eigvalsh(covariances), 0)) / pixel
        self._is_wide = inside & (deviations[:, 0] > _WIDE / 2) & (deviations[:, 1] > _WIDE)
        distances, _ = KDTree(places).query(places, 2)
        self._is_crowded = inside & ~self._is_wide & (distances[:, 1] < _CROWDED * pixel) & (not exact)

    @property
    def carriers(self) -> Array:
        """Those of the components that stay points."""
        return self._points.carriers[~(self._is_wide | self._is_crowded)]

    @property
    def rotates(self) -> bool:
        return any(component.rm for component in self._components)

    @property
    def has_spectra(self) -> bool:
        return self.rotates or any(component.terms for component in self._components)

    def at(self, frequency: float) -> Sky:
        grid = self._grid
        fluxes = np.array([component.at(frequency)[self._stokes] for component in self._components]).T
        points = replace(self._points, fluxes=fluxes, carriers=0 * self._points.carriers)
        # Under a beam of a pixel's area, Jy/beam are Jy/pixel.
        width = np.sqrt(grid.dx * grid.dy / Beam(1, 1).area)
        pixel = Beam(width, width)
        wide = points[self._is_wide]
        wide = replace(wide, spreads=wide.spreads - spreads_of(pixel.covariance))
        image = wide.restored(pixel, grid) + points[self._is_crowded].on_pixels(grid)
        return Sky.of(Pixels(image), points[~(self._is_wide | self._is_crowded)])
