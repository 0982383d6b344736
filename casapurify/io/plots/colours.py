"""Colour scales, and their bars."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import AsinhNorm, BoundaryNorm, LinearSegmentedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from casapurify.core.arrays import Array
from casapurify.io.plots.layers import Layer
from casapurify.io.plots.page import LITERAL, drawable

# A brightness is stretched if its peak is above this many σ.
_STRETCHED = 100
# It is drawn with both signs if it has a hole of this share of its peak, far above the noise.
_DEEP = 0.3
# Other maps leave out their wildest values, which lie on faint edges.
_PERCENTILES = (2, 98)
# Ticks of any colour show on this.
_PALE = LinearSegmentedColormap.from_list("pale", ["white", "0.35"])


def with_prefix(peak: float, unit: str) -> tuple[float, str]:
    """The factor that turns Jy into a unit that suits the peak, and that unit."""
    if peak >= 0.1 or not unit.startswith("Jy"):
        return 1.0, unit
    return (1e3, f"m{unit}") if peak >= 1e-4 else (1e6, f"µ{unit}")


def colours_of(layer: Layer, shown: Array, limits: tuple[float, float] | None, is_pale: bool) -> ScalarMappable:
    """For the values that are `shown`. A brightness is linear near the noise and logarithmic far above it."""
    known = shown[np.isfinite(shown)] if np.isfinite(shown).any() else np.zeros(1)
    if layer.is_count and not limits:
        counts = np.arange(0.5, known.max() + 1.5)
        return ScalarMappable(BoundaryNorm(counts, colormaps[layer.colour_map].N), layer.colour_map)
    if layer.noise is None:
        low, high = np.percentile(known, _PERCENTILES)
        if layer.centre is not None:
            reach = max(high - layer.centre, layer.centre - low)
            low, high = layer.centre - reach, layer.centre + reach
        margin = 0.0 if high > low else 1.0
        return ScalarMappable(Normalize(*(limits or (low - margin, high + margin))), layer.colour_map)
    peak = float(np.abs(known).max()) or 1.0
    is_signed = layer.centre is not None or -known.min() > max(_DEEP * peak, 6 * layer.noise)
    low, high = limits or (-peak if is_signed else 0.0, peak)
    colour_map = "RdBu_r" if is_signed else _PALE if is_pale else "inferno"
    if high > _STRETCHED * layer.noise:
        return ScalarMappable(AsinhNorm(max(10 * layer.noise, high / 1000), vmin=low, vmax=high), colour_map)
    return ScalarMappable(Normalize(low, high), colour_map)


def add_colour_bar(axes: Axes, colours: ScalarMappable, label: str, factor: float = 1.0, on_top: bool = False) -> Axes:
    """Beside a map, or above it. Its numbers are the values times the `factor`."""
    bar_axes = axes.inset_axes((0, 1.02, 1, 0.03) if on_top else (1.025, 0, 0.04, 1))
    norm = colours.norm
    if isinstance(norm, BoundaryNorm):
        ticks = (norm.boundaries[1:] - 0.5).tolist()
    elif isinstance(norm, AsinhNorm):
        # Numbers of one digit, about evenly spaced along the bar.
        even = np.asarray(norm.inverse(np.linspace(0.03, 0.97, 7)))
        ticks = sorted({float(f"{value:.1g}") * (abs(value) > norm.linear_width / 2) for value in even})
    else:
        ticks = list(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(*colours.get_clim()))
    bar = Colorbar(bar_axes, colours, location="top" if on_top else "right", ticks=ticks)
    bar.ax.set(**{f"{'x' if on_top else 'y'}lim": (norm.vmin, norm.vmax)})
    (bar_axes.xaxis if on_top else bar_axes.yaxis).set_major_formatter(
        lambda value, _: f"{value * factor + 0:.9g}".replace("-", "\N{MINUS SIGN}")
    )
    bar.set_label(drawable(label), **LITERAL)
    bar.minorticks_off()
    return bar_axes
