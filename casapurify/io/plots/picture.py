"""The picture that a run leaves: its image, beside the model and the spectral maps that it has."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from casapurify.core.direction import Direction
from casapurify.core.units import sexagesimal
from casapurify.io.images.image_set import ImageSet
from casapurify.io.plots.frame import Frame
from casapurify.io.plots.layers import Layers
from casapurify.io.plots.look import Look
from casapurify.io.plots.page import LITERAL, Box, add_axes, drawable, new_page
from casapurify.io.plots.scene import Scene
from casapurify.io.plots.sky_map import draw_map, title_of
from casapurify.io.plots.spectra import draw_line
from casapurify.io.plots.view import View

# The layout, in pixels. Panels stand two to a row.
_PANEL = Box(left=110, top=130, width=600, height=600)
_PITCH = 880, 760
_HEADING = 50
# The model is shown under this share of the beam, if the view has few enough beams for that to be seen, and if its
# peak brightness is then this many times the image's.
_MODEL_BLUR = 0.25
_MOST_BEAMS = 60
_SHARPER = 1.2


def draw_picture(images: ImageSet) -> Figure:
    scene = Scene(images, channel=None)
    first = Look(title="", largest_side=int(_PANEL.width))
    looks: list[Look | None] = [first]
    if scene.is_line:
        looks += [replace(first, show="mom1")] * bool(np.isfinite(scene.moments["mom1"]).any()) + [None]
    else:
        looks += [replace(first, blur=blur, contours=False)] if (blur := _sharper_blur(scene, first)) else []
        maps = {kind: images.plane(kind) for kind in ("alpha", "rm")}
        looks += [
            replace(first, show=kind) for kind, plane in maps.items() if plane is not None and np.isfinite(plane).any()
        ]

    columns, rows = min(len(looks), 2), (len(looks) + 1) // 2
    figure = new_page(width=columns * _PITCH[0], height=rows * _PITCH[1] + _HEADING)
    heading = f"{drawable(title_of(scene))}   {_describe_centre(images.centre)}" if images.centre else ""
    figure.text(0.5, 1 - 0.7 * _HEADING / figure.bbox.height, heading, ha="center", **LITERAL)
    for number, look in enumerate(looks):
        row, column = divmod(number, 2)
        axes = add_axes(
            figure, _PANEL._replace(left=_PANEL.left + column * _PITCH[0], top=_PANEL.top + row * _PITCH[1])
        )
        if look:
            draw_map(scene, look, partial(Frame.on, axes, images, coordinates="offset"))
        else:
            draw_line(axes, scene)
    return figure


def _sharper_blur(scene: Scene, look: Look) -> float:
    """The blur under which the model is shown, or zero if it would show no more than the image."""
    grid, beam = scene.images.grid, scene.beam
    view = View.of(scene, Layers(scene, look).emission, look)
    if beam is None or view.size[0] * grid.dx > _MOST_BEAMS * beam.minor:
        return 0.0
    blur = max(_MODEL_BLUR * beam.minor, 1.5 * max(grid.dx, grid.dy))
    brightness = np.abs(scene.model(blur)[0]).max() * beam.major * beam.minor / blur**2
    return blur if brightness > _SHARPER * np.nanmax(np.abs(scene.planes[0])) else 0.0


def _describe_centre(centre: Direction) -> str:
    ra = "{:02d}h{:02d}m{:07.4f}s".format(*sexagesimal(np.degrees(centre.ra) % 360 / 15, decimals=4))
    dec = "{:02d}°{:02d}′{:06.3f}″".format(*sexagesimal(np.degrees(centre.dec), decimals=3))
    return f"centre {ra} {'−' if centre.dec < 0 else '+'}{dec} ({centre.frame})"
