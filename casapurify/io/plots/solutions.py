"""A picture of the calibration: each term against time or frequency, with a colour for each station."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from casapurify.core.arrays import Array
from casapurify.data.solutions import SolutionTable
from casapurify.io.plots.page import drawable, new_page, save_page

_TITLES = {"G": "Gain", "K": "Delay", "B": "Bandpass", "D": "D-term", "X": "Phase between the hands"}
_ROW_HEIGHT = 270
_STATIONS_A_COLUMN = 16


def write_solutions_picture(path: Path, tables: Sequence[SolutionTable], names: Sequence[str], hands: str) -> None:
    """A row for each table. `names` are the stations', and `hands` the two letters of their feeds."""
    present = np.unique(np.concatenate([window.station for table in tables for window in table.windows]))
    colours = dict(zip(present.tolist(), colormaps["turbo"](np.linspace(0.03, 0.97, len(present))), strict=True))
    height = _ROW_HEIGHT * len(tables) + 60
    figure = new_page(width=1700, height=height, dpi=100)
    cells = figure.add_gridspec(
        len(tables), 4, left=0.05, right=0.87, bottom=50 / height, top=1 - 30 / height, wspace=0.3, hspace=0.45
    )
    for row, table in enumerate(tables):
        for column, (hand, label, part) in enumerate(_panels(table.letter)):
            title = _TITLES[table.letter] + ("" if table.letter == "X" else f", {hands[hand]}")
            axes = figure.add_subplot(cells[row, column], title=title, ylabel=label)
            _draw(axes, table, hand, part, colours)
    handles = [Line2D([], [], color=colour, marker=".") for colour in colours.values()]
    columns = -(-len(present) // (_STATIONS_A_COLUMN * len(tables)))
    legend = figure.legend(
        handles, ["station"] * len(present), loc="upper right", ncols=columns, fontsize=7, frameon=False
    )
    for text, station in zip(legend.get_texts(), present, strict=True):
        text.set(text=drawable(names[station]), parse_math=False)
    save_page(figure, path)


def _panels(letter: str) -> Iterator[tuple[int, str, str]]:
    """The hand, the label and the name of the part of the value, for each panel."""
    parts = {
        "K": [("Delay (ns)", "delay")],
        "D": [("Real (%)", "real"), ("Imaginary (%)", "imaginary")],
        "X": [("Phase (deg)", "phase")],
    }.get(letter, [("Amplitude", "amplitude"), ("Phase (deg)", "phase")])
    return ((hand, *part) for part in parts for hand in range(1 if letter == "X" else 2))


def _part(values: Array, name: str) -> Array:
    if name == "phase":
        return np.angle(values, deg=True)
    return {"amplitude": np.abs(values), "delay": 1e9 * values.real, "real": 100 * values.real}.get(
        name, 100 * values.imag
    )


def _draw(axes: Axes, table: SolutionTable, hand: int, part: str, colours: dict[int, Array]) -> None:
    start = min(window.time.min() for window in table.windows)
    axes.set_xlabel("Hours from the start" if table.letter == "G" else "Frequency (GHz)")
    for station, colour in colours.items():
        lines = []
        for window in table.windows:
            rows = window.station == station
            values = _part(window.values[rows, :, hand], part)
            if table.letter == "G":
                lines.append([(window.time[rows] - start) / 3600, values[:, 0]])
            else:
                lines += [[window.frequencies / 1e9, spectrum] for spectrum in np.unique(values, axis=0)]
        # One artist for each station, with a gap between its windows.
        x, y = np.hstack(
            [np.pad(line, ((0, 0), (0, 1)), constant_values=np.nan) for line in lines] or [np.zeros((2, 0))]
        )
        axes.plot(x, y, ".-", color=colour, markersize=6 if table.letter == "K" else 2, linewidth=0.4)
