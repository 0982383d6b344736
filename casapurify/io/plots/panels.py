"""What the picture shows beside the image: the index and the RM, or a line's velocities and spectrum."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.doppler import velocity_at
from casapurify.io.images.cube import Cube

# In σ: a channel's pixel counts towards the velocity field from here.
_LINE_SIGMAS = 5.0


@dataclass(frozen=True, eq=False)
class Panel:
    """A map (y, x) or, with an `axis` and its label, a curve."""

    label: str
    values: Array
    colours: str = ""
    axis: tuple[str, Array] | None = None


@dataclass(frozen=True, eq=False)
class Integrated:
    image: Array
    unit: str
    scale: float  # the width of a channel


def map_panels(maps: dict[str, Array]) -> list[Panel]:
    styles = {"alpha": ("Spectral index", "viridis"), "rm": ("Rotation measure (rad/m²)", "coolwarm")}
    return [
        Panel(label, maps[kind][0, 0], colours)
        for kind, (label, colours) in styles.items()
        if kind in maps and np.isfinite(maps[kind]).any()
    ]


def line_panels(cube: Cube, noise: Array) -> tuple[Integrated, list[Panel]]:
    """Of the first Stokes plane: moments 0 and 1, and the spectrum of the pixels that show the line."""
    axis, unit, name = np.array(cube.spectrum.frequencies) / 1e6, "MHz", "Frequency"
    if rest := cube.observation.rest_frequency:
        axis, unit, name = velocity_at(axis * 1e6, rest, cube.spectrum.veltype) / 1e3, "km/s", "Velocity"
    total, weight, moment = np.zeros((3, *cube.grid.shape))
    for planes, place, sigma in zip(cube.data, axis, noise, strict=True):
        plane = np.nan_to_num(planes[0])
        bright = np.abs(plane) * (np.abs(plane) > _LINE_SIGMAS * sigma)
        total, weight, moment = total + plane, weight + bright, moment + bright * place
    pixel, width = cube.grid.dx * cube.grid.dy, float(np.abs(np.diff(axis)).mean())
    flux = np.array(
        [planes[0][weight > 0].sum() * pixel / beam.area for planes, beam in zip(cube.data, cube.beams, strict=True)]
    )
    label = f"{name} ({unit}, {cube.observation.frequency_frame})"
    field = [Panel(label, moment / np.where(weight > 0, weight, np.nan), "RdBu_r")] if weight.any() else []
    return Integrated(total * width, f"Jy/beam {unit}", width), [*field, Panel("Flux (Jy)", flux, axis=(label, axis))]
