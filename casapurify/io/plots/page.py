"""A matplotlib figure whose axes are placed by hand, in pixels.

An automatic layout would draw every figure twice. Nothing here touches pyplot or matplotlib's global settings, so a
figure can be made in any thread, and beside the user's plots in the CASA shell.
"""

from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

from casapurify.core.units import ANGLE, angle_unit

# Text of matplotlib's default size, 10 points, is then 18 pixels high.
DPI = 130
# For text from the user's files, in which $ and \ are ordinary characters.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


class Box(NamedTuple):
    """A rectangle on the page, in pixels from its top left corner."""

    left: float
    top: float
    width: float
    height: float


def new_page(width: int, height: int, dpi: int = DPI) -> Figure:
    """A white figure of this size in pixels, on the Agg canvas."""
    figure = Figure(figsize=(width / dpi, height / dpi), dpi=dpi, facecolor="white")
    figure.set_layout_engine("none")
    FigureCanvasAgg(figure)
    return figure


def add_axes(figure: Figure, box: Box) -> Axes:
    page_width, page_height = figure.bbox.size
    bottom = page_height - box.top - box.height
    return figure.add_axes(
        (box.left / page_width, bottom / page_height, box.width / page_width, box.height / page_height)
    )


def save_page(figure: Figure, path: Path) -> None:
    """Write a PNG file, whatever the path ends in. Harder compression would take longer than the drawing."""
    FigureCanvasAgg(figure).print_png(path, pil_kwargs={"compress_level": 1})


def drawable(text: str) -> str:
    """The text on one line, with a Python escape for each character that the font lacks."""
    font = get_font(findfont(FontProperties()))
    letters = text.replace("\n", " ")
    return "".join(letter if font.get_char_index(ord(letter)) else ascii(letter)[1:-1] for letter in letters)


def unit_label(unit: str) -> str:
    return unit.replace("uas", "µas")


def angle_label(radians: float) -> str:
    """To two digits, in a unit that suits it."""
    unit = angle_unit(radians * (1 + 1e-9))
    return f"{float(f'{radians / ANGLE[unit]:.2g}'):g} {unit_label(unit)}"
