"""The picture of an image, with EVPA ticks where there is polarization."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.io.images.cube import Cube
from casapurify.io.plots.evpa_ticks import draw_ticks, has_ticks, tick_spacing
from casapurify.io.plots.page import LITERAL, Box, add_axes, drawable, new_page, save_page
from casapurify.io.plots.panels import MapPanel, Panel, SpectrumPanel
from casapurify.io.plots.sky_map import Offsets, draw_beam, reduced, show_map

# The layout, in pixels. Panels widen the page, and the ticks' colour bar lengthens it.
_PAGE_WIDTH = 962
_PAGE_HEIGHT = 832
_PANELS_WIDTH = 546
_TICK_BAR_HEIGHT = 104
_IMAGE_BOX = Box(left=106, top=83, width=674, height=674)
_IMAGE_BAR_BOX = Box(left=798, top=83, width=29, height=674)
_TICK_BAR_BOX = Box(left=106, top=844, width=674, height=20)
_TOP_PANEL_BOX = Box(left=1050, top=83, width=330, height=290)
_PANEL_PITCH = 384
# In points.
_PANEL_TEXT = 8.5
# The pixels of a smaller image would show as squares, so it is interpolated.
_SMOOTH_BELOW = 200
# In a field of fewer beams the faint levels are set by the gaps in the coverage and not by the noise. Such a field is
# drawn on a linear scale.
_FEW_BEAMS = 200
# It has no ticks below this share of the peak.
_FAINTEST_TICKED = 0.1


def save_picture(figure: Figure, path: Path) -> None:
    save_page(figure, path)


def draw_picture(image: Cube, noise: float, maps: dict[str, Array], panels: Sequence[Panel] = ()) -> Figure:
    """The first Stokes plane of a restored image of one channel, with up to two `panels` beside it.

    `noise` is in the image's unit. `maps` has `pola`, `poli` and perhaps `polf`, each (1, 1, y, x), if there are ticks
    to draw. It also has `pola0` if `pola` is the angle at zero wavelength.
    """
    grid = image.grid
    beam = image.beams[0]
    plane = image.data[0][0]
    shown = np.nan_to_num(reduced(plane, _IMAGE_BOX.width))
    peak = float(np.abs(shown).max()) or 1.0
    if grid.size * grid.dx * grid.dy < _FEW_BEAMS * beam.area:
        noise = max(noise, peak)
        if "polf" in maps:
            maps = {**maps, "polf": np.where(plane > _FAINTEST_TICKED * peak, maps["polf"], np.nan)}
    ticked = has_ticks(maps)

    figure = new_page(
        width=_PAGE_WIDTH + (_PANELS_WIDTH if panels else 0),
        height=_PAGE_HEIGHT + (_TICK_BAR_HEIGHT if ticked else 0),
    )
    _write_titles(figure, image)
    offsets = Offsets.of(grid)
    axes = add_axes(figure, _IMAGE_BOX)
    factor, prefix = _unit_prefix(peak)
    colours = _image_colours(image.stokes[0], peak * factor, noise * factor, under_ticks=ticked)
    show_map(axes, shown * factor, offsets, colours, smooth=max(grid.shape) < _SMOOTH_BELOW)
    axes.set_xlabel(f"Right ascension offset ({offsets.unit_label})")
    axes.set_ylabel(f"Declination offset ({offsets.unit_label})")
    _add_colour_bar(figure, _IMAGE_BAR_BOX, colours, f"Stokes {image.stokes[0]} ({prefix}{image.unit})")
    draw_beam(axes, beam, offsets)

    if ticked:
        tick_colours = draw_ticks(axes, maps, offsets, tick_spacing(grid, beam))
        if tick_colours is not None:
            angle = "the EVPA at zero wavelength" if "pola0" in maps else "the EVPA"
            _add_colour_bar(figure, _TICK_BAR_BOX, tick_colours, f"Linear polarization (%); ticks show {angle}")

    for number, panel in enumerate(panels):
        # A lone panel is level with the middle of the image.
        row = number if len(panels) > 1 else 0.5
        _draw_panel(figure, _TOP_PANEL_BOX._replace(top=_TOP_PANEL_BOX.top + row * _PANEL_PITCH), panel, offsets)
    return figure


def _write_titles(figure: Figure, image: Cube) -> None:
    page_width, page_height = figure.bbox.size
    x = (_IMAGE_BOX.left + _IMAGE_BOX.width / 2) / page_width
    title = f"{drawable(image.observation.target)}   {image.spectrum.first / 1e9:.4g} GHz".strip()
    figure.text(x, 1 - 30 / page_height, title, fontsize=12, ha="center", **LITERAL)
    figure.text(x, 1 - 58 / page_height, _describe_centre(image.observation.centre), fontsize=9, ha="center", **LITERAL)


def _unit_prefix(peak: float) -> tuple[float, str]:
    """The factor that turns Jy into a unit that suits the peak, and that unit's prefix."""
    if peak >= 0.1:
        return 1.0, ""
    if peak >= 1e-4:
        return 1e3, "m"
    return 1e6, "µ"


def _image_colours(stokes: str, peak: float, noise: float, under_ticks: bool) -> ScalarMappable:
    """Q, U and V are linear about zero. Stokes I is linear near the noise and logarithmic far above it."""
    if stokes != "I":
        return ScalarMappable(Normalize(-peak, peak), "RdBu_r")
    colour_map = "gray_r" if under_ticks else "inferno"
    if peak > 100 * noise:
        return ScalarMappable(AsinhNorm(linear_width=max(20 * noise, peak / 300), vmin=0, vmax=peak), colour_map)
    return ScalarMappable(Normalize(0, peak), colour_map)


def _add_colour_bar(figure: Figure, box: Box, colours: ScalarMappable, label: str = "") -> Axes:
    orientation: Literal["horizontal", "vertical"] = "horizontal" if box.width > box.height else "vertical"
    axes = add_axes(figure, box)
    norm = colours.norm
    ticks = _stretched_ticks(norm) if isinstance(norm, AsinhNorm) else MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
    bar = Colorbar(axes, colours, orientation=orientation, label=label, ticks=ticks, format="{x:.9g}")
    bar.minorticks_off()
    return axes


def _stretched_ticks(norm: Normalize) -> list[float]:
    """Numbers of one digit, about evenly spaced along the colour bar."""
    even = np.asarray(norm.inverse(np.linspace(0, 0.95, 6)))
    return sorted({float(f"{value:.1g}") for value in even})


def _draw_panel(figure: Figure, box: Box, panel: Panel, offsets: Offsets) -> None:
    axes = add_axes(figure, box)
    axes.set_title(panel.label, fontsize=10, y=1)
    axes.tick_params(labelsize=_PANEL_TEXT)
    if isinstance(panel, SpectrumPanel):
        _draw_spectrum(axes, panel)
    else:
        colours = _panel_colours(panel)
        show_map(axes, reduced(panel.values, box.width), offsets, colours)
        bar = _add_colour_bar(figure, box._replace(left=box.left + box.width + 10, width=16), colours)
        bar.tick_params(labelsize=_PANEL_TEXT)


def _panel_colours(panel: MapPanel) -> ScalarMappable:
    """The scale leaves out the wildest values, which lie on faint edges. A uniform map takes the middle colour."""
    low, high = np.nanpercentile(panel.values, [2, 98])
    margin = 0.0 if high > low else 1.0
    return ScalarMappable(Normalize(low - margin, high + margin), panel.colour_map)


def _draw_spectrum(axes: Axes, panel: SpectrumPanel) -> None:
    axes.plot(panel.axis, np.nan_to_num(panel.values), drawstyle="steps-mid", color="black", linewidth=0.9)
    axes.set_xlim(panel.axis.min(), panel.axis.max())
    axes.set_xlabel(panel.axis_label, fontsize=_PANEL_TEXT)
    axes.locator_params(nbins=4)
    axes.ticklabel_format(style="plain", useOffset=False)


def _describe_centre(centre: Direction) -> str:
    ra = "{:02d}h{:02d}m{:07.4f}s".format(*_sexagesimal(np.degrees(centre.ra) % 360 / 15, decimals=4))
    dec = "{:02d}°{:02d}′{:06.3f}″".format(*_sexagesimal(np.degrees(centre.dec), decimals=3))
    sign = "−" if centre.dec < 0 else "+"
    return f"centre {ra}  {sign}{dec} ({centre.frame})"


def _sexagesimal(value: float, decimals: int) -> tuple[int, int, float]:
    """The whole hours or degrees of |value|, its minutes, and its seconds to so many decimals."""
    minutes, seconds = divmod(round(abs(value) * 3600, decimals), 60)
    return int(minutes // 60), int(minutes % 60), seconds
