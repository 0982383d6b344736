"""The picture of the closure quantities against the model, and of the residuals by station and time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from casapurify.core.arrays import Array
from casapurify.io.plots.page import LITERAL, drawable, new_page, save_page

_COLUMNS = 4
_LABELS = {"phase": "Closure phase (°)", "logamp": "Log closure amplitude"}
_MARGINS = {"left": 0.055, "right": 0.98, "bottom": 0.055, "top": 0.965, "wspace": 0.28, "hspace": 0.42}
_DAY = 86400.0


@dataclass(frozen=True, eq=False)
class ClosureReport:
    """The columns of two tables: a row for each loop, time and channel, and one for each station and time."""

    closures: dict[str, Array]
    residuals: dict[str, Array]

    @property
    def chi2_by_station(self) -> dict[str, float]:
        names, chi2, count = (self.residuals[name] for name in ("STATION", "CHI2", "COUNT"))
        return {str(name): float(np.average(chi2, weights=count * (names == name))) for name in np.unique(names)}


def write_closures_picture(path: Path, report: ClosureReport) -> None:
    """Each kind has a row: the loops on which the source shows most, and then the errors of all."""
    figure = new_page(width=1600, height=1050, dpi=100)
    cells = figure.add_gridspec(3, _COLUMNS + 1, **_MARGINS)
    midnight = report.residuals["TIME"].min() // _DAY * _DAY
    for row, kind in enumerate(_LABELS):
        if not report.closures or not (chosen := report.closures["KIND"] == kind).any():
            continue
        table = {name: values[chosen] for name, values in report.closures.items()}
        errors = table["VALUE"] - table["MODEL_VALUE"]
        errors = (errors + 180) % 360 - 180 if kind == "phase" else errors
        loops, loop = np.unique(table["LOOP"], return_inverse=True)
        signal = np.bincount(loop, np.minimum(np.abs(table["MODEL_VALUE"]) / table["E_VALUE"], 1e3))
        for column, number in enumerate(np.argsort(-signal)[:_COLUMNS]):
            axes = figure.add_subplot(cells[row, column], xlabel="UTC (h)", ylabel="" if column else _LABELS[kind])
            axes.set_title(drawable(str(loops[number])), **LITERAL)
            here = loop == number
            hours, model = (table["TIME"][here] - midnight) / 3600, table["MODEL_VALUE"][here]
            axes.errorbar(hours, model + errors[here], table["E_VALUE"][here], fmt="o", ms=4, color="0.5", label="data")
            axes.plot(hours, model, ".", color="C3", markersize=4, zorder=3, label="model")
            if not column:
                axes.legend()
        _draw_errors(figure.add_subplot(cells[row, -1]), errors / table["E_VALUE"])
    _draw_stations(figure.add_subplot(cells[2, :]), report, midnight)
    save_page(figure, path)


def _draw_errors(axes: Axes, scores: Array) -> None:
    reach = max(4.0, float(np.quantile(np.abs(scores), 0.98)))
    axes.hist(scores, np.linspace(-reach, reach, 41).tolist(), density=True, color="0.7")
    x = np.linspace(-reach, reach, 400)
    axes.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color="C3")
    axes.set(title=f"All {len(scores):,}: rms {np.sqrt(np.mean(scores**2)):.2f}", xlabel="(data − model) / σ")


def _draw_stations(axes: Axes, report: ClosureReport, midnight: float) -> None:
    table, overall = report.residuals, report.chi2_by_station
    names, station = np.unique(table["STATION"], return_inverse=True)
    hours = (table["TIME"] - midnight) / 3600
    dots = axes.scatter(
        hours, station, c=table["CHI2"], norm=LogNorm(0.1, 10), cmap="coolwarm", marker="s", s=90, edgecolors="0.5"
    )
    axes.set_yticks(range(len(names)), [f"{drawable(name)} {overall[name]:.2f}" for name in names], **LITERAL)
    axes.set(title="Reduced χ² of Stokes I on each station's baselines", xlabel="UTC (h)")
    axes.figure.colorbar(dots, ax=axes, pad=0.01, fraction=0.03)
