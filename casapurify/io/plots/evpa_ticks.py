"""Ticks along the electric vector or the magnetic field, drawn over a map."""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from casapurify.core.beam import Beam
from casapurify.io.plots.frame import Frame
from casapurify.io.plots.layers import Ticks

# More ticks across the view would merge, and fewer would not show a pattern.
_MOST_TICKS = 56
_FEWEST_TICKS = 22
# The colour bar ends at this percentile of the fraction, since faint edges have a few wild values.
_TOP_PERCENTILE = 95


def draw_ticks(frame: Frame, ticks: Ticks, beam: Beam | None, coloured: bool) -> ScalarMappable | None:
    """They stand half a beam apart if they can, and grow with |P|. Returns the scale of their colour, the fraction."""
    window = frame.view.window
    detected = np.isfinite(ticks.angle[window])
    intensity = np.where(detected, ticks.intensity[window], 0)
    cells = np.linalg.norm(frame.steps, axis=1)
    field = float(np.max(cells * frame.view.size))
    spacing = np.clip(beam.minor / 2 if beam else field, field / _MOST_TICKS, field / _FEWEST_TICKS)
    column_stride, row_stride = np.maximum(np.rint(spacing / cells), 1).astype(int)

    # The lattice passes through the brightest pixel, so that a compact source always has a tick.
    peak_row, peak_column = np.unravel_index(intensity.argmax(), intensity.shape)
    lattice = np.zeros_like(detected)
    lattice[peak_row % row_stride :: row_stride, peak_column % column_stride :: column_stride] = True
    rows, columns = np.nonzero(detected & lattice)

    angles = np.radians(ticks.angle[window][rows, columns])
    lengths = 1.1 * column_stride * cells[0] * (0.4 + 0.6 * np.sqrt(intensity[rows, columns] / intensity.max()))
    middles = frame.of_pixels.transform(np.column_stack([columns + window[1].start, rows + window[0].start]))
    halves = np.column_stack([np.sin(angles), np.cos(angles)]) * lengths[:, None] / 2 @ frame.per_radian
    segments = list(np.stack([middles - halves, middles + halves], axis=1))
    lines = LineCollection(segments, colors="black", linewidths=1.4, zorder=3, gid="ticks")
    frame.axes.add_collection(lines, autolim=False)
    if ticks.fraction is None or not coloured:
        return None
    percent = 100 * ticks.fraction[window][rows, columns]
    colours = ScalarMappable(Normalize(0, min(np.percentile(percent, _TOP_PERCENTILE), 100)), "plasma")
    lines.set_color(colours.to_rgba(percent).tolist())
    return colours
