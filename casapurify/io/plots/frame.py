"""The axes of a map: the sky's coordinates, or offsets from the image's centre."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Affine2D

from casapurify.core.arrays import Array
from casapurify.core.units import ANGLE, ARCSEC, angle_unit
from casapurify.errors import ParameterError
from casapurify.io.images.image_set import ImageSet
from casapurify.io.plots.page import unit_label
from casapurify.io.plots.view import View

# A narrower view is labelled with offsets, unless the user chooses.
_NARROWEST_SKY = 2 * ARCSEC
_MOST_LABELS = 5


@dataclass(frozen=True, eq=False)
class Frame:
    """Axes that show a view, with east to the left. `of_pixels` takes a pixel's x and y to their data coordinates."""

    axes: Axes
    of_pixels: Affine2D
    view: View
    steps: Array

    @classmethod
    def new(cls, figure: Figure, images: ImageSet, view: View, coordinates: str | None) -> "Frame":
        """On astropy's WCSAxes, which fill the figure."""
        from astropy.visualization.wcsaxes import WCSAxes  # It is slow to import.

        return cls.on(figure.add_subplot(axes_class=WCSAxes), images, view, coordinates)

    @classmethod
    def on(cls, axes: Axes, images: ImageSet, view: View, coordinates: str | None) -> "Frame":
        """Plain axes take the offsets as their data coordinates, and WCSAxes take the pixels."""
        width = view.size[0] * images.grid.dx
        unit = angle_unit(width / 4)
        is_wcs = hasattr(axes, "reset_wcs")
        has_sky = is_wcs and images.placement is not None
        if coordinates == "sky" and not has_sky:
            raise ParameterError("coordinates='sky' needs an image that has them, and any given axes to be WCSAxes.")
        steps = images.steps / ANGLE[unit]
        offsets = Affine2D.from_values(*steps.ravel(), *(-np.array(images.origin) @ steps))
        frame = cls(axes, Affine2D() if is_wcs else offsets, view, images.steps)
        is_galactic = images.centre is not None and images.centre.frame == "GALACTIC"
        names = ("Galactic longitude", "Galactic latitude") if is_galactic else ("Right ascension", "Declination")
        if has_sky and (coordinates == "sky" or (coordinates is None and width > _NARROWEST_SKY)):
            assert images.placement
            remark = "" if is_galactic else f" ({images.placement.frame})"
            _label(axes, images.placement.wcs, [name + remark for name in names])
            return frame
        labels = [f"{name} offset ({unit_label(unit)})" for name in names]
        if is_wcs:
            _label(axes, _offset_wcs(images, ANGLE[unit]), labels)
            return frame
        for axis, label in zip((axes.xaxis, axes.yaxis), labels, strict=True):
            axis.set_label_text(label)
            axis.set_major_locator(MaxNLocator(_MOST_LABELS + 1, steps=[1, 2, 2.5, 5, 10]))
        return frame

    @property
    def per_radian(self) -> Array:
        """(2, 2): the change of the data coordinates for a radian to the east, and for one to the north."""
        return np.linalg.inv(self.steps) @ self.of_pixels.get_matrix()[:2, :2].T

    def fit(self) -> None:
        """Show the view and no more, with equal scales on the sky."""
        left, right, bottom, top = self.view.edges
        corners = self.of_pixels.transform([(x, y) for x in (left, right) for y in (bottom, top)])
        across, up = np.sort(corners, axis=0)[[0, -1]].T
        east, north = self.per_radian
        self.axes.set_xlim(*(across[::-1] if east[0] > 0 else across))
        self.axes.set_ylim(*(up[::-1] if north[1] < 0 else up))
        radians = np.linalg.norm(np.linalg.inv(self.per_radian), axis=1)
        self.axes.set_aspect(radians[1] / radians[0])


def _offset_wcs(images: ImageSet, unit: float) -> Any:
    from astropy.wcs import WCS  # It is slow to import.

    wcs = WCS(naxis=2)
    wcs.wcs.crpix = np.add(images.origin, 1)
    wcs.wcs.cd = images.steps.T / unit
    return wcs


def _label(axes: Any, wcs: Any, labels: list[str]) -> None:
    axes.reset_wcs(wcs)
    is_swapped = wcs.has_celestial and wcs.wcs.lng == 1
    for coordinate, label in zip(axes.coords, labels[::-1] if is_swapped else labels, strict=True):
        coordinate.set_axislabel(label)
        coordinate.set_ticks(number=_MOST_LABELS)
        coordinate.set_ticklabel(exclude_overlapping=True)
