"""The picture of an image, with EVPA ticks where there is polarization."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.units import ANGLE, angle_unit
from casapurify.io.images.cube import Cube
from casapurify.io.plots.colours import Scale, levels
from casapurify.io.plots.panels import Panel
from casapurify.io.plots.plot import Box, Plot, write

# In pixels: the page, what panels and the ticks' colour bar add to it, the image's box, and a panel's.
_PAGE, _FOR_PANELS, _FOR_TICKS = (962, 832), 546, 104
_BOX, _PANEL_BOX = (106, 83, 674, 674), (1050, 83, 330, 290)
_SMALL_TEXT, _TICK_WIDTH = 15, 3.0
_MOST_TICKS, _FEWEST_TICKS = 56, 22  # across the image
# In a field of few beams the faint levels are set by the gaps in the coverage and not by the noise. Such
# a field is drawn on a linear scale, with no ticks below a share of the peak.
_FEW_BEAMS, _FAINTEST_TICKED = 200, 0.1


def save_picture(page: Image.Image, path: Path) -> None:
    # Told the format and not shown it by a name, Pillow would load its other formats too.
    page.save(named := path.with_suffix(".png"), compress_level=1)
    named.replace(path)


def draw_picture(image: Cube, noise: float, maps: dict[str, Array], panels: Sequence[Panel] = ()) -> Image.Image:
    """The first Stokes plane of a restored image of one channel, under the ticks of its polarization `maps`."""
    grid, plane, observation = image.grid, image.data[0][0], image.observation
    unit = angle_unit(max(grid.nx * grid.dx, grid.ny * grid.dy) / 4)
    scale, label = ANGLE[unit], unit.replace("uas", "µas")
    east, north = grid.east[0] / scale, grid.north[:, 0] / scale
    half_x, half_y = grid.dx / scale / 2, grid.dy / scale / 2
    extent = (east[0] + half_x, east[-1] - half_x, north[0] - half_y, north[-1] + half_y)
    box = _fitted(_BOX, extent)
    beam, shown = image.beams[0], np.nan_to_num(_reduced(plane, box))
    peak = float(np.abs(shown).max()) or 1.0
    if grid.size * grid.dx * grid.dy < _FEW_BEAMS * beam.area:
        noise = max(noise, peak)
        if "polf" in maps:
            maps = {**maps, "polf": np.where(plane > _FAINTEST_TICKED * peak, maps["polf"], np.nan)}
    ticked = "pola" in maps and bool(np.isfinite(maps.get("polf", maps["pola"])).any())
    page = Image.new("RGB", (_PAGE[0] + _FOR_PANELS * bool(panels), _PAGE[1] + _FOR_TICKS * ticked), "white")
    plot, (left, top, width, height) = Plot(page, box, extent), _BOX
    factor, prefix = (1.0, "") if peak >= 0.1 else (1e3, "m") if peak >= 1e-4 else (1e6, "µ")
    stretch = _stretch(image.stokes[0], peak * factor, noise * factor, "gray_r" if ticked else "inferno")
    plot.show(shown * factor, stretch, smooth=max(grid.shape) < 200)
    plot.colour_bar(stretch, (left + width + 18, top, 29, height), f"Stokes {image.stokes[0]} ({prefix}{image.unit})")
    title = f"{observation.target}   {image.spectrum.first / 1e9:.4g} GHz".strip()
    write(page, left + width / 2, 22, " ".join(title.split("\n")), 22)
    write(page, left + width / 2, 50, _sexagesimal(observation.centre), 16)
    inset, around = 0.03 * (extent[0] - extent[1]) + beam.major / scale / 2, np.linspace(0, 2 * np.pi, 48)
    # North and east as one number, which a position angle turns.
    rim = (beam.major * np.cos(around) + 1j * beam.minor * np.sin(around)) * np.exp(1j * beam.angle) / scale / 2
    plot.polygon(np.column_stack([extent[0] - inset + rim.imag, extent[2] + inset + rim.real]))
    if ticked:
        field = max(grid.shape) * grid.dx
        spacing = min(max(beam.minor / 2, field / _MOST_TICKS), field / _FEWEST_TICKS)
        _draw_ticks(plot, east, north, maps, spacing / scale)
    plot.axes(f"Right ascension offset ({label})", f"Declination offset ({label})")
    for number, panel in enumerate(panels):
        down = 384 * number if len(panels) > 1 else 192
        _draw_panel(page, (_PANEL_BOX[0], _PANEL_BOX[1] + down, *_PANEL_BOX[2:]), panel, extent)
    return page


def _fitted(box: Box, extent: tuple[float, ...]) -> Box:
    """The largest part of a box, about its middle, in which the sky keeps its shape."""
    sides = np.abs(np.subtract(extent[::2], extent[1::2]))
    width, height = np.ceil(sides * np.min(box[2:] / sides) - 1e-6).astype(int).tolist()
    return box[0] + (box[2] - width) // 2, box[1] + (box[3] - height) // 2, width, height


def _draw_panel(page: Image.Image, box: Box, panel: Panel, extent: tuple[float, ...]) -> None:
    write(page, box[0] + box[2] / 2, box[1] - 18, panel.label)
    if panel.axis:
        x, y = panel.axis[1], np.nan_to_num(panel.values)
        edges, margin = np.interp(np.arange(len(x) + 1) - 0.5, range(len(x)), x), 0.05 * float(np.ptp(y)) or 1.0
        plot = Plot(page, box, (x.min(), x.max(), y.min() - margin, y.max() + margin), _SMALL_TEXT)
        plot.lines(np.column_stack([np.repeat(edges, 2)[1:-1], np.repeat(y, 2)])[None], [(0, 0, 0)], 1.5)
        plot.axes(panel.axis[0])
        return
    plot = Plot(page, _fitted(box, extent), extent, _SMALL_TEXT)
    scale = Scale(panel.colours, *np.nanpercentile(panel.values, [2, 98]))
    plot.show(panel.values, scale)
    plot.axes()
    plot.colour_bar(scale, (box[0] + box[2] + 10, box[1], 16, box[3]))


def _reduced(plane: Array, box: Box) -> Array:
    """No larger than the box, keeping the brightest pixel of each block so that points survive."""
    block = -(-max(plane.shape) // max(box[2:]))
    if block == 1:
        return plane
    high = low = plane
    for _ in range(2):
        high, low = _of_rows(np.fmax, high, block).T, _of_rows(np.fmin, low, block).T
    return np.where(high >= -low, high, low)


def _of_rows(choose: np.ufunc, plane: Array, block: int) -> Array:
    """One row for each block of them. `reduceat` is several times slower."""
    chosen = plane[::block].copy(order="K")
    for rows in (plane[first::block] for first in range(1, block)):
        choose(chosen[: len(rows)], rows, out=chosen[: len(rows)])
    return chosen


def _stretch(stokes: str, peak: float, noise: float, colours: str) -> Scale:
    """Linear near the noise and logarithmic far above it."""
    if stokes != "I":
        return Scale("RdBu_r", -peak, peak)
    return Scale(colours, 0, peak, max(20 * noise, peak / 300) if peak > 100 * noise else 0)


def _draw_ticks(plot: Plot, east: Array, north: Array, maps: dict[str, Array], spacing: float) -> None:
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
    ticks = np.stack([middles - halves, middles + halves], axis=1)
    if fraction is None:
        plot.lines(ticks, [(0, 0, 0)] * len(ticks), _TICK_WIDTH)
        return
    percent = 100 * fraction[rows, columns]
    scale = Scale("plasma", 0, min(np.percentile(percent, 95), 100))
    plot.lines(ticks, scale.palette[levels(scale.shares(percent))].tolist(), _TICK_WIDTH)
    label = "Linear polarization (%); ticks show the EVPA" + " at zero wavelength" * ("pola0" in maps)
    plot.colour_bar(scale, (_BOX[0], _PAGE[1] + 12, _BOX[2], 20), label)


def _sexagesimal(centre: Direction) -> str:
    def split(value: float, decimals: int) -> tuple[int, int, float]:
        minutes, seconds = divmod(round(abs(value) * 3600, decimals), 60)
        return int(minutes // 60), int(minutes % 60), seconds

    ra = "{:02d}h{:02d}m{:07.4f}s".format(*split(np.degrees(centre.ra) % 360 / 15, 4))
    dec = "{:02d}°{:02d}′{:06.3f}″".format(*split(np.degrees(centre.dec), 3))
    return f"centre {ra}  {'−' if centre.dec < 0 else '+'}{dec} ({centre.frame})"
