"""Drawing a map of the sky: its colours, contours, ticks, beam and scale bar."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.patches import Ellipse
from matplotlib.transforms import Affine2D

from casapurify.core.arrays import Array, largest
from casapurify.core.beam import Beam
from casapurify.core.units import ANGLE, angle_unit
from casapurify.io.plots.colours import add_colour_bar, colours_of, with_prefix
from casapurify.io.plots.evpa_ticks import draw_ticks
from casapurify.io.plots.frame import Frame
from casapurify.io.plots.layers import Layer, Layers
from casapurify.io.plots.look import Look
from casapurify.io.plots.page import LITERAL, angle_label, drawable
from casapurify.io.plots.scene import Scene
from casapurify.io.plots.view import View

# As a share of the view's width: the gap between the frame and the beam or the scale bar.
_INSET = 0.04
# The pixels of a smaller view would show as squares, so a brightness is interpolated.
_SMOOTH_BELOW = 200
# Contours start at this many σ, double this often at most, and would only blacken a view of more beams than this.
_LOWEST_CONTOUR = 4.0
_MOST_CONTOURS = 10
_MOST_CONTOURED_BEAMS = 120
# In points.
_SMALL_TEXT = 8


def draw_map(scene: Scene, look: Look, frame_for: Callable[[View], Frame]) -> Axes:
    """All that can be refused is worked out before the axes are asked for."""
    layers = Layers(scene, look)
    layer, ticks = layers.colour, layers.ticks
    view = View.of(scene, layers.emission, look)
    if ticks and not np.isfinite(ticks.angle[view.window]).any():
        ticks = None
    frame = frame_for(view)
    axes = frame.axes

    shown = view.of_map(layer.values)
    colours = colours_of(layer, shown, look.limits, is_pale=ticks is not None)
    axes.imshow(
        shown,
        norm=cast(Normalize, colours.norm),
        cmap=colours.cmap,
        origin="lower",
        extent=view.edges,
        transform=frame.of_pixels + axes.transData,
        interpolation="bilinear" if layer.noise and max(shown.shape) < _SMOOTH_BELOW else "nearest",
    )
    factor, unit = with_prefix(max(map(abs, colours.get_clim())), layer.unit)
    add_colour_bar(axes, colours, f"{layer.name} ({unit})" if unit else layer.name, factor)
    ink = "white" if colours.cmap.name == "inferno" else "black"

    notes = []
    beams_across = view.size[0] * scene.images.grid.dx / scene.beam.minor if scene.beam else 0.0
    is_usual = beams_across < _MOST_CONTOURED_BEAMS and layers.show != "residual" and layers.beam is not None
    if look.contours or (look.contours is None and is_usual):
        levels = look.contours if isinstance(look.contours, tuple) else None
        notes += _draw_contours(frame, layers.outline, levels, ink)
    top = axes
    if ticks:
        if tick_colours := draw_ticks(frame, ticks, layers.beam, coloured=layer.noise is not None):
            top = add_colour_bar(axes, tick_colours, f"Polarization (%); ticks: {ticks.meaning}", on_top=True)
        else:
            notes.append(f"ticks: {ticks.meaning}")
    frame.fit()
    if layers.beam:
        _draw_beam(frame, layers.beam)
    box = {"facecolor": "black" if ink == "white" else "white", "alpha": 0.6, "linewidth": 0, "pad": 1.5}
    style = {"color": ink, "fontsize": _SMALL_TEXT, "bbox": box, "transform": axes.transAxes, **LITERAL}
    _draw_scale_bar(frame, style)
    axes.text(0.98, 0.98, drawable("; ".join(notes)), ha="right", va="top", **style)
    title = title_of(scene) if look.title is None else look.title
    top.set_title(drawable(title), y=1, pad=8 if top is axes else 40, **LITERAL)
    return axes


def title_of(scene: Scene) -> str:
    digits = 7 if scene.images.line and len(scene.channels) == 1 else 4
    frequency = f"{scene.frequency / 1e9:.{digits}g} GHz" if scene.frequency else ""
    return "   ".join(filter(None, (scene.images.target, frequency)))


def _draw_contours(frame: Frame, layer: Layer, levels: tuple[float, ...] | None, ink: str) -> list[str]:
    """Return a note on the levels, if they were chosen here."""
    shown = frame.view.of_map(layer.values)
    peak = largest(np.nan_to_num(shown))
    notes = []
    if levels is None:
        lowest = max((layer.noise or 0.0) * _LOWEST_CONTOUR, peak / 2**_MOST_CONTOURS)
        lowest = float(f"{lowest:.2g}")
        if not peak > lowest:
            return []
        levels = (-lowest, *(lowest * 2.0 ** np.arange(math.log2(peak / lowest))))
        factor, unit = with_prefix(lowest, layer.unit)
        notes = [f"contours: {lowest * factor:g} {unit} × −1, 1, 2, 4, …"]
    centres = frame.view.centres()
    x, y = frame.of_pixels.transform(centres.reshape(-1, 2)).T.reshape(2, *shown.shape)
    styles = ["dashed" if level < 0 else "solid" for level in levels]
    frame.axes.contour(x, y, shown, levels=levels, colors=ink, linewidths=0.5, alpha=0.6, linestyles=styles)
    return notes


def _radians_across(frame: Frame) -> float:
    """The width of the axes."""
    return float(np.ptp(frame.axes.get_xlim()) * np.linalg.norm(np.linalg.inv(frame.per_radian)[0]))


def _draw_beam(frame: Frame, beam: Beam) -> None:
    """The half-power ellipse, in the bottom left corner."""
    axes = frame.axes
    share = _INSET + beam.major / 2 / _radians_across(frame)
    limits: Array = np.array([axes.get_xlim(), axes.get_ylim()])
    spans = limits[:, 1] - limits[:, 0]
    inset = share * abs(spans[0]) * np.sign(spans) / [1, float(axes.get_aspect())]
    on_axes = Affine2D.from_values(*(frame.per_radian * beam.major).ravel(), *(limits[:, 0] + inset))
    # matplotlib turns from east to north, and a position angle runs from north to east.
    ellipse = Ellipse((0, 0), beam.minor / beam.major, 1, angle=-math.degrees(beam.angle), gid="beam")
    ellipse.set(facecolor="0.75", edgecolor="0.2", linewidth=0.8, zorder=4, transform=on_axes + axes.transData)
    axes.add_artist(ellipse)


def _draw_scale_bar(frame: Frame, style: dict[str, Any]) -> None:
    """The longest round length within a quarter of the width, in the bottom right corner."""
    across = _radians_across(frame)
    unit = angle_unit(across / 4)
    most = across / 4 / ANGLE[unit]
    decade = 10 ** math.floor(math.log10(most))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= most)
    ends = 1 - _INSET - length * ANGLE[unit] / across, 1 - _INSET
    frame.axes.plot(
        ends,
        [_INSET] * 2,
        color=style["color"],
        solid_capstyle="butt",
        transform=style["transform"],
        gid="scale",
        scalex=False,
        scaley=False,
    )
    frame.axes.text(sum(ends) / 2, _INSET + 0.015, angle_label(length * ANGLE[unit]), ha="center", va="bottom", **style)
