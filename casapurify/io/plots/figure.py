"""The figures of tplot."""

from collections.abc import Sequence
from pathlib import Path
from typing import cast

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from casapurify.errors import DataError, ParameterError
from casapurify.io.images.image_set import ImageSet
from casapurify.io.one_file import replacing
from casapurify.io.plots.frame import Frame
from casapurify.io.plots.in_time import draw_light_curve
from casapurify.io.plots.look import Look
from casapurify.io.plots.page import LITERAL, drawable
from casapurify.io.plots.scene import Scene
from casapurify.io.plots.sky_map import draw_map
from casapurify.io.plots.spectra import draw_line, draw_source, panel_count
from casapurify.io.plots.view import View
from casapurify.io.sources.source_list import read_source

# In inches: a map's longer side, what its labels and bars add to its width and its height, and a spectrum's panel.
_MAP_SIDE = 4.6
_SURROUNDINGS = 2.0, 1.5
_PANEL = 5.0, 2.4
_DPI = 200


def map_figure(images: ImageSet, look: Look, coordinates: str | None, axes: Sequence[Axes]) -> Figure:
    """A new figure, or that of the `axes` if there are any."""
    if len(axes) > 1:
        raise ParameterError("A map is drawn into one set of axes, and not a list.")

    def frame_for(view: View) -> Frame:
        if axes:
            return Frame.on(axes[0], images, view, coordinates)
        width, height = view.size[0] * images.grid.dx, view.size[1] * images.grid.dy
        scale = _MAP_SIDE / max(width, height)
        figure = _new_figure(scale * width + _SURROUNDINGS[0], scale * height + _SURROUNDINGS[1])
        return Frame.new(figure, images, view, coordinates)

    return _figure_of(draw_map(Scene(images, look.channel), look, frame_for))


def spectrum_figure(images: ImageSet, source: int | None, title: str | None, axes: Sequence[Axes]) -> Figure:
    """That of a listed source or, for a cube, of its line."""

    def panels(count: int) -> Sequence[Axes]:
        return axes[:count] or list(
            _new_figure(_PANEL[0], _PANEL[1] * count + 0.6).subplots(count, squeeze=False)[:, 0]
        )

    if path := images.beside("spectra.fits"):
        row, spectrum = read_source(path, source, "measured spectrum")
        draw_source(drawn := panels(panel_count(spectrum)), spectrum)
        usual_title = f"{images.target}   source {row}".strip()
    elif images.line and source is None:
        draw_line((drawn := panels(1))[0], Scene(images, channel=None))
        usual_title = images.target
    else:
        raise DataError(
            "These images have no measured spectra. A run writes them for bright sources in several channels."
        )
    drawn[0].set_title(drawable(usual_title if title is None else title), **LITERAL)
    return _figure_of(drawn[0])


def light_curve_figure(images: ImageSet, source: int | None, title: str | None, axes: Sequence[Axes]) -> Figure:
    if not (path := images.beside("lightcurves.fits")):
        raise DataError(
            "These images have no light curves. A run with selfcal='auto' writes them for points that vary."
        )
    row, curve = read_source(path, source, "light curve")
    drawn = axes[0] if axes else _new_figure(_PANEL[0], _PANEL[1] + 0.6).subplots()
    draw_light_curve(drawn, curve)
    drawn.set_title(drawable(f"{images.target}   source {row}".strip() if title is None else title), **LITERAL)
    return _figure_of(drawn)


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, dpi=_DPI, bbox_inches="tight")


def _new_figure(width: float, height: float) -> Figure:
    """pyplot does not know of it, so it is never left open."""
    figure = Figure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def _figure_of(axes: Axes) -> Figure:
    """The whole figure, even if the axes are in a part of one."""
    return cast(Figure, cast(Figure, axes.figure).figure)
