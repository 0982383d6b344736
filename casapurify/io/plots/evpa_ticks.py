"""Ticks along the electric vector, drawn over a map."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import Grid
from casapurify.io.plots.sky_map import Offsets

# More ticks across the image would merge.
_MOST_TICKS = 56
# Fewer would not show a pattern.
_FEWEST_TICKS = 22
# The colour bar ends at this percentile of the fraction, since faint edges have a few wild values.
_TOP_PERCENTILE = 95


def has_ticks(maps: dict[str, Array]) -> bool:
    return "pola" in maps and bool(_detected(maps).any())


def tick_spacing(grid: Grid, beam: Beam) -> float:
    """In radians: half a beam, unless that makes too many ticks or too few."""
    field = max(grid.shape) * grid.dx
    return float(np.clip(beam.minor / 2, field / _MOST_TICKS, field / _FEWEST_TICKS))


def draw_ticks(axes: Axes, maps: dict[str, Array], offsets: Offsets, spacing: float) -> ScalarMappable | None:
    """Draw ticks about `spacing` radians apart, and return their colour scale if they have one.

    A tick's direction is `pola` and its length grows with `poli`. Its colour is `polf`, or black without that map.
    """
    intensity = maps["poli"][0, 0]
    detected = _detected(maps)
    column_width = abs(offsets.east[1] - offsets.east[0])
    row_height = abs(offsets.north[1] - offsets.north[0])
    column_stride = max(1, round(spacing / offsets.radians_per_unit / column_width))
    row_stride = max(1, round(spacing / offsets.radians_per_unit / row_height))

    # The lattice passes through the brightest pixel, so that a compact source always has a tick.
    peak_row, peak_column = np.unravel_index(np.argmax(np.where(detected, intensity, -1)), detected.shape)
    lattice = np.zeros_like(detected)
    lattice[peak_row % row_stride :: row_stride, peak_column % column_stride :: column_stride] = True
    rows, columns = np.nonzero(detected & lattice)

    angles = np.radians(maps["pola"][0, 0, rows, columns])
    brightness = intensity[rows, columns] / intensity[peak_row, peak_column]
    lengths = 1.1 * column_stride * column_width * (0.3 + 0.7 * np.sqrt(brightness))
    middles = np.column_stack([offsets.east[columns], offsets.north[rows]])
    halves = np.column_stack([np.sin(angles), np.cos(angles)]) * lengths[:, None] / 2
    segments = np.stack([middles - halves, middles + halves], axis=1)
    ticks = LineCollection(list(segments), colors="black", linewidths=1.6)
    axes.add_collection(ticks, autolim=False)
    if "polf" not in maps:
        return None
    percent = 100 * maps["polf"][0, 0, rows, columns]
    colours = ScalarMappable(Normalize(0, min(np.percentile(percent, _TOP_PERCENTILE), 100)), "plasma")
    ticks.set_color(colours.to_rgba(percent).tolist())
    return colours


def _detected(maps: dict[str, Array]) -> Array:
    return np.isfinite(maps.get("polf", maps["pola"])[0, 0])
