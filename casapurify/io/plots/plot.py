"""Plots on a Pillow image. Loading matplotlib and drawing with it would be half of a small job."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from casapurify.core.arrays import Array
from casapurify.io.plots.colours import Scale, levels, round_values

# In pixels: the height of text, the length of an axis's tick, and the gap to its label.
TEXT, _TICK, _GAP = 18, 6, 6
# Shapes are drawn this many times larger and then shrunk, which smooths their edges.
_FINE = 2

Box = tuple[int, int, int, int]
"""Left, top, width and height, in pixels."""


def write(page: Image.Image, x: float, y: float, text: str, size: int = TEXT, anchor: str = "mm") -> None:
    ImageDraw.Draw(page).text((x, y), text, "black", _font(size), anchor)


@dataclass(frozen=True, eq=False)
class Plot:
    """`extent` is the x at the left and at the right of the `box`, and then the y at its bottom and its top."""

    page: Image.Image
    box: Box
    extent: tuple[float, ...]
    size: int = TEXT

    def pixels(self, places: Array) -> Array:
        """(…, 2) of x and y → rightwards and downwards from the box's corner."""
        left, right, bottom, top = self.extent
        return (places - np.array([left, top])) / [right - left, bottom - top] * self.box[2:]

    def show(self, values: Array, scale: Scale, smooth: bool = False) -> None:
        """Fill the box with a map whose first row is at the bottom."""
        self._fill(scale.shares(values)[::-1], scale, Image.Resampling.BILINEAR if smooth else Image.Resampling.NEAREST)

    def lines(self, lines: Array, colours: Iterable[Any], width: float) -> None:
        """(line, vertex, 2)."""
        with self._finely(lines, width) as (pen, places):
            for own, colour in zip(places, colours, strict=True):
                pen.line(own.ravel().tolist(), tuple(colour), round(width * _FINE))

    def polygon(self, vertices: Array) -> None:
        with self._finely(vertices, 1.5) as (pen, places):
            pen.polygon(places.ravel().tolist(), "#bfbfbf", "#333333", round(1.5 * _FINE))

    def axes(self, across: str = "", up: str = "") -> None:
        """The frame and its ticks, with these labels."""
        (left, right, bottom, top), most = self.extent, [max(own // (4 * self.size), 2) for own in self.box[2:]]
        x, y = round_values(left, right, most[0]), round_values(bottom, top, most[1])
        self._ticks_below((x - left) / (right - left), x, across)
        self._ticks_beside((y - bottom) / (top - bottom), y, up, -1)

    def colour_bar(self, scale: Scale, box: Box, label: str = "") -> None:
        bar, values, ramp = Plot(self.page, box, (), self.size), scale.ticks(), np.linspace(0, 1, max(box[2:]))
        if box[2] > box[3]:
            bar._fill(ramp[None], scale, Image.Resampling.NEAREST)
            bar._ticks_below(scale.shares(values), values, label)
        else:
            bar._fill(ramp[::-1, None], scale, Image.Resampling.NEAREST)
            bar._ticks_beside(scale.shares(values), values, label, 1)

    def _fill(self, shares: Array, scale: Scale, resampling: Image.Resampling) -> None:
        image = Image.fromarray(levels(shares)).resize(self.box[2:], resampling)
        image.putpalette(scale.palette.tobytes())
        self.page.paste(image, self.box[:2])

    @contextmanager
    def _finely(self, places: Array, width: float) -> Iterator[tuple[ImageDraw.ImageDraw, Array]]:
        """A pen on an enlarged copy of the part of the box that holds the places, and where they are on it."""
        pixels, corner = self.pixels(places), np.array(self.box[:2])
        low, high = (
            np.clip(edge(pixels.reshape(-1, 2), axis=0) + side * (width + 1), 0, self.box[2:]).astype(int)
            for edge, side in ((np.min, -1), (np.max, 1))
        )
        region: Any = (*(corner + low).tolist(), *(corner + np.maximum(high, low + 1)).tolist())
        part = self.page.crop(region)
        part = part.resize((part.width * _FINE, part.height * _FINE), Image.Resampling.NEAREST)
        yield ImageDraw.Draw(part), (pixels - low) * _FINE
        self.page.paste(part.reduce(_FINE), region)

    def _framed(self) -> ImageDraw.ImageDraw:
        (left, top, width, height), pen = self.box, ImageDraw.Draw(self.page)
        pen.rectangle((left - 1, top - 1, left + width, top + height), outline="black")
        return pen

    def _ticks_below(self, shares: Array, values: Array, label: str) -> None:
        (left, top, width, height), pen = self.box, self._framed()
        for x, text in zip(np.rint(left - 0.5 + shares * width).tolist(), _labels(values), strict=True):
            pen.line((x, top + height, x, top + height + _TICK), "black")
            write(self.page, x, top + height + _TICK + _GAP, text, self.size, "mt")
        write(self.page, left + width / 2, top + height + _TICK + _GAP + 2.1 * self.size, label, self.size)

    def _ticks_beside(self, shares: Array, values: Array, label: str, side: int) -> None:
        """`side` is −1 for the left and 1 for the right."""
        (left, top, width, height), pen, texts = self.box, self._framed(), _labels(values)
        edge = left + width if side > 0 else left - 1
        for y, text in zip(np.rint(top - 0.5 + (1 - shares) * height).tolist(), texts, strict=True):
            pen.line((edge, y, edge + side * _TICK, y), "black")
            write(self.page, edge + side * (_TICK + _GAP), y, text, self.size, "lm" if side > 0 else "rm")
        strip = Image.new("L", (height, 2 * self.size))
        ImageDraw.Draw(strip).text((height / 2, self.size), label, 255, _font(self.size), "mm")
        away = _TICK + _GAP + max(map(_font(self.size).getlength, texts), default=0) + self.size
        self.page.paste("black", (round(edge + side * away) - self.size, top), strip.rotate(90, expand=True))


def _labels(values: Array) -> list[str]:
    """With as many digits as tell them apart."""
    step = np.diff(values).min(initial=np.inf)
    digits = max(int(np.log10(np.abs(values).max(initial=0) / step + 1)) + 3, 4)
    return [f"{value:.{digits}g}".replace("-", "−") for value in values]


@cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    """matplotlib's DejaVu Sans, which has the units' signs and most scripts of targets' names."""
    package: Any = find_spec("matplotlib")
    if not (path := Path(package.origin).with_name("mpl-data") / "fonts" / "ttf" / "DejaVuSans.ttf").exists():
        from matplotlib.font_manager import findfont

        path = Path(findfont("DejaVu Sans"))
    return ImageFont.truetype(str(path), size, layout_engine=ImageFont.Layout.BASIC)
