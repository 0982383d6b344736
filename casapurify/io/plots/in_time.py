"""Drawing what varies in time: solutions by direction, and light curves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.time import Time
from matplotlib import colormaps
from matplotlib.axes import Axes

from casapurify.core.arrays import Array
from casapurify.io.plots.colours import with_prefix
from casapurify.io.plots.page import drawable, new_page, save_page

_ROW_HEIGHT = 300
_LINES_A_COLUMN = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class Panel:
    """`values` are (time, line), and `names` those of the lines."""

    title: str
    label: str
    times: Array
    values: Array
    names: Sequence[str]


def write_panels(path: Path, panels: Sequence[Panel]) -> None:
    """Two to a row."""
    rows = -(-len(panels) // 2)
    height = _ROW_HEIGHT * rows + 60
    figure = new_page(width=1700, height=height, dpi=100)
    cells = figure.add_gridspec(
        rows, 2, left=0.05, right=0.88, bottom=50 / height, top=1 - 30 / height, wspace=0.4, hspace=0.4
    )
    for number, panel in enumerate(panels):
        axes = figure.add_subplot(cells[divmod(number, 2)], title=panel.title, ylabel=panel.label)
        axes.set_prop_cycle(color=colormaps["turbo"](np.linspace(0.03, 0.97, len(panel.names))))
        lines = axes.plot(_hours(axes, panel.times), panel.values, ".-", markersize=2, linewidth=0.5)
        columns = -(-len(lines) // _LINES_A_COLUMN)
        legend = axes.legend(
            lines,
            ["line"] * len(lines),
            loc="upper left",
            bbox_to_anchor=(1, 1),
            ncols=columns,
            fontsize=7,
            frameon=False,
        )
        for text, name in zip(legend.get_texts(), panel.names, strict=True):
            text.set(text=drawable(name), parse_math=False)
    save_page(figure, path)


def draw_light_curve(axes: Axes, curve: Mapping[str, Array]) -> None:
    factor, unit = with_prefix(np.abs(curve["I"]).max(), "Jy")
    hours = _hours(axes, curve["TIME"])
    axes.errorbar(
        hours, factor * curve["I"], factor * curve["E_I"], fmt="o", color="black", markersize=2, linewidth=0.8
    )
    axes.set_ylabel(f"Flux density ({unit})")


def _hours(axes: Axes, times: Array) -> Array:
    """It also labels the axis."""
    axes.set_xlabel(f"Hours from {Time(times[0] / 86400, format='mjd', scale='tai').iso[:19]} UTC")
    return (times - times[0]) / 3600
