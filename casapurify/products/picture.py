"""The picture of an image, with EVPA ticks where there is polarization."""

import warnings
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator, NullLocator, ScalarFormatter
from PIL import Image

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.units import ANGLE, angle_unit
from casapurify.products.cube import Cube
from casapurify.products.panels import Panel

_MOST_TICKS, _FEWEST_TICKS = 56, 22  # across the image
_MOST_PIXELS = 1024
# In a field of few beams the faint levels are set by the gaps in the coverage and not by the noise. Such
# a field is drawn on a linear scale, with no ticks below a share of the peak.
_FEW_BEAMS, _FAINTEST_TICKED = 200, 0.1


def save_figure(figure: Figure, path: Path) -> None:
    """Draw once and store quickly; `savefig` would lay the figure out twice."""
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A target's name may be in any script.
        canvas.draw()
    Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3]).save(path, "png", compress_level=2)


def warm_up() -> None:
    """Load the fonts and whatever else the first figure of a process pays for."""
    figure = Figure(figsize=(1, 1))
    axes = figure.add_axes((0.3, 0.3, 0.5, 0.5))
    axes.imshow([[0.0]])
    axes.set(xticks=[0], yticks=[])
    FigureCanvasAgg(figure).draw()
    Image.preinit()


def draw_image(image: Cube, noise: float, maps: dict[str, Array], panels: Sequence[Panel] = ()) -> Figure:
    """The first Stokes plane of a restored image of one channel, under the ticks of its polarization `maps`."""
    grid, plane, observation = image.grid, np.nan_to_num(image.data[0][0]), image.observation
    unit = angle_unit(max(grid.nx * grid.dx, grid.ny * grid.dy) / 4)
    scale, label = ANGLE[unit], unit.replace("uas", "µas")
    east, north = grid.east[0] / scale, grid.north[:, 0] / scale
    half_x, half_y = grid.dx / scale / 2, grid.dy / scale / 2
    extent = (east[0] + half_x, east[-1] - half_x, north[0] - half_y, north[-1] + half_y)
    beam, peak = image.beams[0], float(np.abs(plane).max()) or 1.0
    if grid.size * grid.dx * grid.dy < _FEW_BEAMS * beam.area:
        noise = max(noise, peak)
        if "polf" in maps:
            maps = {**maps, "polf": np.where(plane > _FAINTEST_TICKED * peak, maps["polf"], np.nan)}
    ticked = "pola" in maps and bool(np.isfinite(maps.get("polf", maps["pola"])).any())
    whole = Figure(figsize=(7.4 + 4.2 * bool(panels), 7.2 if ticked else 6.4), dpi=130)
    figure: Any = whole
    if panels:
        figure, side = figure.subfigures(1, 2, width_ratios=(7.4, 4.2))
        _draw_panels(side, panels, extent)
    bottom, height = (0.19, 0.72) if ticked else (0.09, 0.81)
    axes = figure.add_axes((0.11, bottom, 0.70, height))
    factor, prefix = (1.0, "") if peak >= 0.1 else (1e3, "m") if peak >= 1e-4 else (1e6, "µ")
    norm, colours = _stretch(image.stokes[0], peak * factor, noise * factor), "gray_r" if ticked else "inferno"
    shown = axes.imshow(
        _reduced(plane) * factor,
        origin="lower",
        extent=extent,
        norm=norm,
        interpolation="bilinear" if max(grid.shape) < 200 else "nearest",
        cmap=colours if image.stokes[0] == "I" else "RdBu_r",
    )
    bar = figure.colorbar(shown, figure.add_axes((0.83, bottom, 0.03, height)), format=ScalarFormatter())
    bar.set_label(f"Stokes {image.stokes[0]} ({prefix}{image.unit})")
    bar.ax.yaxis.set_minor_locator(NullLocator())
    bar.set_ticks(_bar_ticks(norm))
    bar.ax.yaxis.set_major_formatter("{x:g}")
    axes.set_xlabel(f"Right ascension offset ({label})")
    axes.set_ylabel(f"Declination offset ({label})")
    # Placed by hand: matplotlib measures every label again to place them itself.
    axes.xaxis.set_label_coords(0.5, -0.065)
    axes.yaxis.set_label_coords(-0.095, 0.5)
    title = f"{observation.target}   {image.spectrum.first / 1e9:.4g} GHz".strip()
    figure.text(0.46, 0.965, " ".join(title.split("\n")), ha="center", size=12, parse_math=False)
    figure.text(0.46, 0.935, _sexagesimal(observation.centre), ha="center", size=9)
    axes.set_title("", y=1)
    inset = 0.03 * (extent[0] - extent[1]) + beam.major / scale / 2
    axes.add_patch(
        Ellipse(
            (extent[0] - inset, extent[2] + inset), beam.minor / scale, beam.major / scale,
            angle=-np.degrees(beam.angle), facecolor="0.75", edgecolor="0.2", linewidth=0.8,
        )
    )  # fmt: skip
    if ticked:
        field = max(grid.shape) * grid.dx
        spacing = min(max(beam.minor / 2, field / _MOST_TICKS), field / _FEWEST_TICKS)
        _draw_ticks(figure, axes, east, north, maps, spacing / scale)
    axes.set(xlim=extent[:2], ylim=extent[2:])
    return whole


def _draw_panels(figure: Any, panels: Sequence[Panel], extent: tuple[float, ...]) -> None:
    for number, panel in enumerate(panels):
        bottom = 0.56 - 0.47 * number if len(panels) > 1 else 0.32
        axes = figure.add_axes((0.16, bottom, 0.64, 0.37))
        axes.set_title(panel.label, size=10, y=1)
        axes.tick_params(labelsize=8)
        if panel.axis:
            axes.step(panel.axis[1], panel.values, where="mid", color="k", linewidth=1)
            axes.set_xlabel(panel.axis[0], size=9)
            continue
        low, high = np.nanpercentile(panel.values, [2, 98])
        shown = axes.imshow(
            panel.values,
            origin="lower",
            extent=extent,
            cmap=panel.colours,
            vmin=low,
            vmax=high,
            interpolation="nearest",
        )
        figure.colorbar(shown, figure.add_axes((0.82, bottom, 0.03, 0.37))).ax.tick_params(labelsize=8)


def _reduced(plane: Array) -> Array:
    """No larger than the picture, keeping the brightest pixel of each block so that points survive."""
    block = -(-max(plane.shape) // _MOST_PIXELS)
    if block == 1:
        return plane
    padded = np.pad(plane, [(0, -size % block) for size in plane.shape], mode="edge")
    parts = [padded[y::block, x::block] for y, x in np.ndindex(block, block)]
    high, low = reduce(np.maximum, parts), reduce(np.minimum, parts)
    return np.where(high >= -low, high, low)


def _stretch(stokes: str, peak: float, noise: float) -> Normalize:
    """Linear near the noise and logarithmic far above it."""
    if stokes != "I":
        return Normalize(-peak, peak)
    return AsinhNorm(max(20 * noise, peak / 300), vmin=0, vmax=peak) if peak > 100 * noise else Normalize(0, peak)


def _bar_ticks(norm: Normalize) -> list[float]:
    if not isinstance(norm, AsinhNorm):
        values = MaxNLocator(6).tick_values(norm.vmin or 0, norm.vmax or 1)
    else:
        values = [float(f"{value:.1g}") for value in norm.inverse(np.linspace(0, 0.97, 6))]
    return [value for value in values if 0 <= norm(value) <= 1]


def _draw_ticks(figure: Figure, axes: Any, east: Array, north: Array, maps: dict[str, Array], spacing: float) -> None:
    """Ticks along the electric vector; their length follows |P| and their colour the fraction."""
    angle, strength = maps["pola"][0, 0], maps["poli"][0, 0]
    fraction = maps["polf"][0, 0] if "polf" in maps else None
    usable = np.isfinite(angle if fraction is None else fraction)
    # The lattice passes through the brightest tick, so that a compact source always has one.
    anchor = np.unravel_index(np.argmax(np.where(usable, strength, -1)), usable.shape)
    strides = [max(1, round(spacing / abs(axis[1] - axis[0]))) for axis in (north, east)]
    lattice = np.zeros_like(usable)
    lattice[anchor[0] % strides[0] :: strides[0], anchor[1] % strides[1] :: strides[1]] = True
    rows, columns = np.nonzero(usable & lattice)
    turn = np.radians(angle[rows, columns])
    length = (
        1.1 * strides[1] * abs(east[1] - east[0]) * (0.3 + 0.7 * np.sqrt(strength[rows, columns] / strength[anchor]))
    )
    middles = np.column_stack([east[columns], north[rows]])
    halves = np.column_stack([np.sin(turn), np.cos(turn)]) * length[:, None] / 2
    ticks = LineCollection(
        list(np.stack([middles - halves, middles + halves], axis=1)), linewidths=1.7, capstyle="round"
    )
    axes.add_collection(ticks)
    if fraction is None:
        ticks.set_color("k")
        return
    percent = 100 * fraction[rows, columns]
    ticks.set(array=percent, cmap=colormaps["plasma"], clim=(0, min(np.percentile(percent, 95), 100)))
    bar = figure.colorbar(ticks, figure.add_axes((0.11, 0.075, 0.70, 0.022)), orientation="horizontal", extend="max")
    bar.set_label("Linear polarization (%); ticks show the EVPA" + " at zero wavelength" * ("pola0" in maps))


def _sexagesimal(centre: Direction) -> str:
    def split(value: float, decimals: int) -> tuple[int, int, float]:
        minutes, seconds = divmod(round(abs(value) * 3600, decimals), 60)
        return int(minutes // 60), int(minutes % 60), seconds

    ra = "{:02d}h{:02d}m{:07.4f}s".format(*split(np.degrees(centre.ra) % 360 / 15, 4))
    dec = "{:02d}°{:02d}′{:06.3f}″".format(*split(np.degrees(centre.dec), 3))
    return f"centre {ra}  {'−' if centre.dec < 0 else '+'}{dec} ({centre.frame})"
