"""Drawing spectra: a line's, and a source's with its model and its Faraday spectrum."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.io.plots.colours import with_prefix
from casapurify.io.plots.page import LITERAL, drawable
from casapurify.io.plots.scene import Scene

_POINTS: dict[str, Any] = {"fmt": "o", "markersize": 3, "linewidth": 0.8}
# The Faraday spectrum reaches this many resolutions to each side of its peak, at so many depths to each.
_REACH = 12
_OVERSAMPLING = 10


def draw_line(axes: Axes, scene: Scene) -> None:
    """The flux in each channel of all the pixels that are detected in any."""
    images, shows_line = scene.images, np.isfinite(scene.moments["mom1"])
    assert images.line
    cube = enumerate(images.read(images.leading))
    fluxes = np.array([planes[0][shows_line].sum() * images.to_jansky(channel) for channel, planes in cube])
    axes.plot(images.line.values, fluxes, drawstyle="steps-mid", color="black", linewidth=0.9)
    axes.set_xlim(images.line.values.min(), images.line.values.max())
    axes.set_xlabel(drawable(images.line.label), **LITERAL)
    axes.set_ylabel("Flux density (Jy)")
    axes.locator_params(nbins=5)
    axes.ticklabel_format(style="plain", useOffset=False)


def panel_count(spectrum: Mapping[str, Array]) -> int:
    return 3 if {"Q", "U"} <= set(spectrum) else 1


def draw_source(panels: Sequence[Axes], spectrum: Mapping[str, Array]) -> None:
    """The first Stokes parameter against frequency, Q and U against λ², and the Faraday spectrum, as far as they go."""
    first = next(name for name in "IQUV" if name in spectrum)
    _draw_fluxes(panels[0], spectrum, first, spectrum["FREQ"] / 1e9)
    panels[0].set_xlabel("Frequency (GHz)")
    squares = (LIGHT_SPEED / spectrum["FREQ"]) ** 2
    for axes in panels[1:2]:
        _draw_fluxes(axes, spectrum, "QU", squares)
        axes.set_xlabel("λ² (m²)")
    for axes in panels[2:3]:
        _draw_depths(axes, spectrum, squares)


def _draw_fluxes(axes: Axes, spectrum: Mapping[str, Array], names: str, abscissa: Array) -> None:
    factor, unit = with_prefix(max(np.abs(spectrum[name]).max() for name in names), "Jy")
    for name in names:
        colour = {"Q": "C0", "U": "C3"}.get(name, "black")
        axes.errorbar(
            abscissa, factor * spectrum[name], factor * spectrum[f"E_{name}"], color=colour, label=name, **_POINTS
        )
        axes.plot(abscissa, factor * spectrum[f"MODEL_{name}"], color=colour, linewidth=0.8, label=f"Model {name}")
    axes.set_ylabel(f"Flux density ({unit})")
    axes.legend(fontsize=8, frameon=False, ncols=len(names))


def _draw_depths(axes: Axes, spectrum: Mapping[str, Array], squares: Array) -> None:
    """|F(φ)| = |Σ w·P·exp(−2iφλ²)| / Σ w, with the inverse variances w."""
    weights = 1 / (spectrum["E_Q"] ** 2 + spectrum["E_U"] ** 2)
    resolution = 2 * np.sqrt(3) / np.ptp(squares)
    deepest = max(np.pi / 2 / np.median(np.abs(np.diff(squares))), _REACH * resolution / 4)
    depths = np.arange(-deepest, deepest, resolution / _OVERSAMPLING)

    def synthesis(start: str, depths: Array) -> Array:
        weighted = (spectrum[f"{start}Q"] + 1j * spectrum[f"{start}U"]) * weights / weights.sum()
        return np.abs([np.exp(-2j * depth * squares) @ weighted for depth in depths])

    depths = depths[np.abs(depths - depths[synthesis("", depths).argmax()]) < _REACH * resolution]
    measured = synthesis("", depths)
    factor, unit = with_prefix(measured.max(), "Jy/RMSF")
    axes.plot(depths, factor * measured, color="black", linewidth=1.2, label="Measured")
    axes.plot(depths, factor * synthesis("MODEL_", depths), "--", color="C1", linewidth=1, label="Model")
    axes.set(xlabel="Faraday depth (rad/m²)", ylabel=f"|F| ({unit})", ylim=(0, None), xlim=(depths[0], depths[-1]))
    axes.legend(fontsize=8, frameon=False)
