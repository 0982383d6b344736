"""One picture of how the fit went."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from casapurify.core.units import WAVELENGTHS
from casapurify.io.plots.fit_samples import FitSamples

_DOTS: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": 2, "markeredgewidth": 0}


def write_diagnostics(
    path: Path, samples: FitSamples, stokes: str, history: list[dict[str, float]], calibration: dict[str, Any]
) -> None:
    """uv coverage, data and model, residuals, convergence and D-terms."""
    figure = Figure(figsize=(15, 9), dpi=100, layout="constrained")
    coverage, leading, others, residuals, convergence, dterms = figure.subplots(2, 3).ravel()
    length = np.hypot(samples.u, samples.v)
    name = next((unit for unit in reversed(list(WAVELENGTHS)) if length.max() >= WAVELENGTHS[unit]), "lambda")
    scale, unit = WAVELENGTHS[name], name.replace("lambda", "λ")
    length = length / scale
    coverage.plot(
        np.append(samples.u, -samples.u) / scale, np.append(samples.v, -samples.v) / scale, color="k", **_DOTS
    )
    coverage.set(title="uv coverage", xlabel=f"u ({unit})", ylabel=f"v ({unit})", aspect="equal", adjustable="datalim")
    coverage.invert_xaxis()
    for axes, chosen, title in (
        (leading, samples.leading, stokes[0]),
        (others, ~samples.leading, ", ".join(stokes[1:])),
    ):
        if not chosen.any():
            axes.set_axis_off()
            continue
        for values, colour, label in ((samples.data, "0.6", "data"), (samples.model, "C3", "model")):
            axes.plot(length[chosen], np.abs(values[chosen]), color=colour, label=label, **_DOTS)
        axes.set(title=f"Stokes {title}", xlabel=f"Baseline length ({unit})", ylabel="Amplitude (Jy)", ylim=(0, None))
        axes.legend(markerscale=5, loc="upper right")
    residuals.plot(length, ((samples.data - samples.model) / samples.sigma).real, color="C0", **_DOTS)
    residuals.set(title="Residuals", xlabel=f"Baseline length ({unit})", ylabel="Re(data − model) / σ of the weights")
    for key, label in (("chi2_reduced", "reduced χ²"), ("change", "relative change of the model")):
        points = [(entry["iteration"], entry[key]) for entry in history if entry[key] > 0]
        convergence.semilogy(*np.reshape(points or [(0, 1)], (-1, 2)).T, ".-", label=label)
    convergence.set(title="Convergence", xlabel="Iteration")
    convergence.legend()
    _draw_dterms(dterms, calibration)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A station's name may be in any script.
        FigureCanvasAgg(figure).print_png(path, pil_kwargs={"compress_level": 2})


def _draw_dterms(axes: Any, calibration: dict[str, Any]) -> None:
    if "dterms" not in calibration:
        axes.set_axis_off()
        return
    for index, (station, hands) in enumerate(calibration["dterms"].items()):
        for hand, marker in zip(hands, "os", strict=True):
            value, error = (100 * np.array(own) for own in (hands[hand], calibration["dterm_errors"][station][hand]))
            axes.errorbar(
                *value, error[1], error[0], marker=marker, color=f"C{index}", mfc="w" if marker == "s" else None
            )
            axes.annotate(f"{station} {hand}", value, xytext=(5, 5), textcoords="offset points", parse_math=False)
    axes.axhline(0, color="0.8", zorder=0)
    axes.axvline(0, color="0.8", zorder=0)
    axes.set(title="D-terms", xlabel="Real (%)", ylabel="Imaginary (%)", aspect="equal", adjustable="datalim")
