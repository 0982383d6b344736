"""One picture of how the fit went."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from casapurify.core.arrays import Array
from casapurify.core.units import WAVELENGTHS
from casapurify.io.plots.fit_samples import FitSamples
from casapurify.io.plots.page import LITERAL, drawable, new_page, save_page

_DOTS: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": 2, "markeredgewidth": 0}
_MARGINS = {"left": 0.055, "right": 0.99, "bottom": 0.06, "top": 0.965, "wspace": 0.2, "hspace": 0.24}


def write_diagnostics(
    path: Path, samples: FitSamples, stokes: str, history: list[dict[str, float]], calibration: dict[str, Any]
) -> None:
    """Draw the uv coverage, the amplitudes of the data and the model, the residuals, convergence and the D-terms."""
    figure = new_page(width=1500, height=900, dpi=100)
    cells = figure.add_gridspec(2, 3, **_MARGINS)
    lengths = np.hypot(samples.u, samples.v)
    wavelengths_per_unit, unit = _baseline_unit(lengths.max())
    lengths = lengths / wavelengths_per_unit
    length_label = f"Baseline length ({unit})"

    coverage = figure.add_subplot(cells[0, 0])
    _draw_coverage(coverage, samples.u / wavelengths_per_unit, samples.v / wavelengths_per_unit, unit)
    for cell, chosen, names in ((cells[0, 1], samples.leading, stokes[0]), (cells[0, 2], ~samples.leading, stokes[1:])):
        if chosen.any():
            axes = figure.add_subplot(cell, title=f"Stokes {', '.join(names)}", xlabel=length_label)
            _draw_amplitudes(axes, lengths[chosen], samples.data[chosen], samples.model[chosen])

    residuals = figure.add_subplot(cells[1, 0], title="Residuals", xlabel=length_label)
    residuals.plot(lengths, ((samples.data - samples.model) / samples.sigma).real, color="C0", **_DOTS)
    residuals.set_ylabel("Re(data − model) / σ of the weights")
    _draw_convergence(figure.add_subplot(cells[1, 1]), history)
    if "dterms" in calibration:
        _draw_dterms(figure.add_subplot(cells[1, 2]), calibration["dterms"], calibration["dterm_errors"])
    save_page(figure, path)


def _baseline_unit(longest: float) -> tuple[float, str]:
    """The size and the symbol of the largest unit that the longest baseline, in wavelengths, reaches."""
    reached = [name for name, size in WAVELENGTHS.items() if longest >= size]
    name = reached[-1] if reached else "lambda"
    return WAVELENGTHS[name], name.replace("lambda", "λ")


def _draw_coverage(axes: Axes, u: Array, v: Array, unit: str) -> None:
    axes.plot(np.append(u, -u), np.append(v, -v), color="black", **_DOTS)
    axes.set(title="uv coverage", xlabel=f"u ({unit})", ylabel=f"v ({unit})", aspect="equal", adjustable="datalim")
    axes.invert_xaxis()


def _draw_amplitudes(axes: Axes, lengths: Array, data: Array, model: Array) -> None:
    axes.plot(lengths, np.abs(data), color="0.6", label="data", **_DOTS)
    axes.plot(lengths, np.abs(model), color="C3", label="model", **_DOTS)
    axes.set(ylabel="Amplitude (Jy)", ylim=(0, None))
    axes.legend(markerscale=5, loc="upper right")


def _draw_convergence(axes: Axes, history: list[dict[str, float]]) -> None:
    for key, label in (("chi2_reduced", "reduced χ²"), ("change", "relative change of the model")):
        # A logarithmic axis needs positive values, and at least one.
        points = [(entry["iteration"], entry[key]) for entry in history if entry[key] > 0] or [(0, 1)]
        iterations, values = np.transpose(points)
        axes.semilogy(iterations, values, ".-", label=label)
    axes.set(title="Convergence", xlabel="Iteration")
    axes.legend()


def _draw_dterms(axes: Axes, dterms: dict[str, Any], errors: dict[str, Any]) -> None:
    """Both tables hold [real, imaginary] by station and hand. The first hand is a disc, the second an open square."""
    for index, (station, hands) in enumerate(dterms.items()):
        colour = f"C{index}"
        for hand, marker, fill in zip(hands, "os", (colour, "white"), strict=True):
            real, imaginary = 100 * np.array(hands[hand])
            real_error, imaginary_error = 100 * np.array(errors[station][hand])
            axes.errorbar(
                real,
                imaginary,
                xerr=real_error,
                yerr=imaginary_error,
                marker=marker,
                color=colour,
                markerfacecolor=fill,
            )
            name = f"{drawable(station)} {hand}"
            axes.annotate(name, (real, imaginary), xytext=(5, 5), textcoords="offset points", **LITERAL)
    axes.axhline(0, color="0.8", zorder=0)
    axes.axvline(0, color="0.8", zorder=0)
    axes.set(title="D-terms", xlabel="Real (%)", ylabel="Imaginary (%)", aspect="equal", adjustable="datalim")
