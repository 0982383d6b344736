"""What the picture shows beside the image: the index and the RM, or a line's velocities and spectrum."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.doppler import velocity_at
from casapurify.io.images.cube import Cube

# In σ: a channel's pixel counts towards the velocity field from here.
_LINE_SIGMAS = 5.0
# The title and the colour map of each kind of image that gets a panel.
_MAP_STYLES = {"alpha": ("Spectral index", "viridis"), "rm": ("Rotation measure (rad/m²)", "coolwarm")}


@dataclass(frozen=True, eq=False)
class MapPanel:
    """`values` is (y, x), and `colour_map` is a name of matplotlib's."""

    label: str
    values: Array
    colour_map: str


@dataclass(frozen=True, eq=False)
class SpectrumPanel:
    """`values` and `axis` have one entry for each channel."""

    label: str
    values: Array
    axis_label: str
    axis: Array


Panel = MapPanel | SpectrumPanel


@dataclass(frozen=True, eq=False)
class Integrated:
    """A line's moment 0: the sum of the channels times `scale`, the width of one in km/s or MHz."""

    image: Array
    unit: str
    scale: float


def map_panels(maps: dict[str, Array]) -> list[Panel]:
    """A panel for `alpha` and one for `rm`, each (1, 1, y, x), unless it is absent or wholly blank."""
    return [
        MapPanel(label, maps[kind][0, 0], colour_map)
        for kind, (label, colour_map) in _MAP_STYLES.items()
        if kind in maps and np.isfinite(maps[kind]).any()
    ]


def line_panels(cube: Cube, noise: Array) -> tuple[Integrated, list[Panel]]:
    """Of the first Stokes plane: moment 0, and panels of moment 1 and of the spectrum. `noise` is by channel.

    Moment 1 is Σ|I|·v / Σ|I| over the channels in which a pixel is detected. The spectrum is the flux of all the
    pixels that are detected in any channel.
    """
    name, unit, axis = _spectral_axis(cube)
    total = np.zeros(cube.grid.shape)
    detected_total = np.zeros(cube.grid.shape)
    first_moment = np.zeros(cube.grid.shape)
    for planes, velocity, sigma in zip(cube.data, axis, noise, strict=True):
        plane = np.nan_to_num(planes[0])
        detected = np.where(np.abs(plane) > _LINE_SIGMAS * sigma, np.abs(plane), 0)
        total += plane
        detected_total += detected
        first_moment += detected * velocity
    shows_line = detected_total > 0

    pixel_area = cube.grid.dx * cube.grid.dy
    fluxes = [
        planes[0][shows_line].sum() * pixel_area / beam.area for planes, beam in zip(cube.data, cube.beams, strict=True)
    ]
    label = f"{name} ({unit}, {cube.observation.frequency_frame})"
    panels: list[Panel] = []
    if shows_line.any():
        panels.append(MapPanel(label, first_moment / np.where(shows_line, detected_total, np.nan), "RdBu_r"))
    panels.append(SpectrumPanel("Flux (Jy)", np.array(fluxes), axis_label=label, axis=axis))
    channel_width = float(np.abs(np.diff(axis)).mean())
    return Integrated(total * channel_width, f"Jy/beam {unit}", channel_width), panels


def _spectral_axis(cube: Cube) -> tuple[str, str, Array]:
    """Its name, unit and values: velocities if the line's rest frequency is known, and otherwise frequencies."""
    frequencies = np.array(cube.spectrum.frequencies)
    rest_frequency = cube.observation.rest_frequency
    if rest_frequency:
        return "Velocity", "km/s", velocity_at(frequencies, rest_frequency, cube.spectrum.veltype) / 1e3
    return "Frequency", "MHz", frequencies / 1e6
