"""Regions in the CASA Region Text Format (CRTF), and in DS9's through astropy's `regions`.

That package also reads CRTF, but not its rule that a line takes away from those before it, nor mixed units.
"""

import os
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import FRAMES, Direction, parse_angle
from casapurify.core.doppler import FREQUENCY_FRAMES, frequency_at
from casapurify.core.grid import Grid
from casapurify.core.units import ANGLE, FREQUENCY, VELOCITY, quantity, split_quantity
from casapurify.errors import ParameterError
from casapurify.io.images.placement import Placement
from casapurify.io.text import read_text

_SHAPE = re.compile(r"([-+]?)\s*(ann\s+)?([a-z]+)\s*(\[.*)", re.IGNORECASE)
# These mark an image, and cover no pixels.
_DRAWINGS = ("symbol", "text", "line", "vector", "point")
# The conventions of velocity, by their names in CRTF.
_VELTYPES = {
    **dict.fromkeys(("optical", "z"), "optical"),
    **dict.fromkeys(("relativistic", "beta", "true"), "relativistic"),
    "radio": "radio",
}


@dataclass(frozen=True, kw_only=True)
class CubeChannel:
    """A channel, which a region's `range` may leave out. The rest is the cube's, for a line that does not name it."""

    number: int
    frequency: float
    rest_frequency: float | None
    veltype: str
    in_cube_frame: Callable[[float, str], float]
    """Converts a frequency from the frame that is named."""


def is_region_text(text: str) -> bool:
    return bool(re.match(r"\s*(#CRTF|[-+]?\s*[A-Za-z]+\s*\[\s*\[)", text))


def is_ds9(text: str) -> bool:
    header_or_shape = r"^\s*(# Region file format: DS9|(\w+\s*;\s*)?[-+]?[a-z]+(\s*\(|[ \t]+[-+]?[\d.]))"
    return bool(re.search(header_or_shape, text, re.MULTILINE | re.IGNORECASE))


def region_text(given: str) -> str:
    """Return a region that is given as text, or the text of its file."""
    return given if is_given_as_text(given) else read_text(Path(os.path.expanduser(given)))  # noqa: PTH111


def is_given_as_text(given: str) -> bool:
    return is_region_text(given) or (not os.path.lexists(os.path.expanduser(given)) and is_ds9(given))  # noqa: PTH111


def ds9_mask(text: str, grid: Grid, centre: Direction, placement: Placement | None = None) -> Array:
    """Return the pixels (y, x) that DS9 regions cover. As in DS9, what is excluded is taken from all the rest.

    With a `placement`, the pixels lie where that says, and the grid gives only their number and size.
    """
    from regions import PixCoord, Regions, SkyRegion  # It is slow to import.

    wcs = (placement or Placement.of_grid(grid, centre)).wcs
    y, x = np.indices(grid.shape)
    pixels = PixCoord(x, y)
    included = np.zeros(grid.shape, bool)
    excluded = np.zeros(grid.shape, bool)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)  # It warns of a line that it skips.
            shapes = Regions.parse(_with_named_frames(text, centre), format="ds9")
        for shape in shapes:
            mask = included if shape.meta.get("include", True) else excluded
            shape.meta["include"] = True  # An excluded shape would report the pixels outside it.
            in_pixels = shape.to_pixel(wcs) if isinstance(shape, SkyRegion) else shape
            mask |= in_pixels.contains(pixels)
    except Exception as error:  # Its parser raises several kinds, built-in ones among them.
        raise ParameterError(f"Cannot read the DS9 region: {error}") from None
    return included & ~excluded


def _with_named_frames(text: str, centre: Direction) -> str:
    """DS9 starts in pixels, and its 'wcs' is the image's frame. The parser knows neither that nor 'physical'."""
    frame = {"J2000": "fk5", "B1950": "fk4"}.get(centre.frame, centre.frame.lower())
    text = re.sub(r"(?im)^(\s*)physical\b", r"\1image", text)
    return "image\n" + re.sub(r"(?im)^(\s*)wcs\b", rf"\1{frame}", text)


def region_mask(
    text: str, grid: Grid, centre: Direction, channel: CubeChannel | None = None, placement: Placement | None = None
) -> Array:
    """As `ds9_mask`, for the centres that CRTF regions cover. A line that starts with '-' takes its region away."""
    mask = np.zeros(grid.shape, bool)
    global_frame = centre.frame
    global_lines = ""  # The latest comes first, so that its settings are found first.
    for number, line in enumerate(map(str.strip, text.splitlines()), start=1):
        coord = re.search(r"coord\s*=\s*[\"']?(\w+)", line, re.IGNORECASE)
        frame = coord[1].upper() if coord else global_frame
        if line.lower().startswith("global"):
            global_frame = frame
            global_lines = f"{line} {global_lines}"
            continue
        if not line or line.startswith("#"):
            continue
        try:
            match = _SHAPE.fullmatch(line)
            if not match:
                raise ParameterError("it is not a region")
            sign, annotation, shape, values = match.groups()
            if annotation or shape.lower() in _DRAWINGS or not _in_range(f"{line} {global_lines}", channel):
                continue
            inside = _Canvas(grid, centre, frame, placement).draw(shape.lower(), _parse_brackets(values))
            if sign == "-":
                mask &= ~inside
            else:
                mask |= inside
        except (ValueError, TypeError, IndexError) as error:
            reason = error if isinstance(error, ParameterError) else "the shape has the wrong number of values"
            raise ParameterError(
                f"Line {number} of the region, {line!r}: {reason}. "
                "Write it as, say, 'circle[[64pix, 64pix], 10arcsec]'."
            ) from None
    return mask


def shapes_of(text: str) -> list[str]:
    """Return a region for each shape of a file that adds pixels. Each keeps the settings and what is taken away."""
    lines = re.sub(r"(?m)^(\s*\w+)\s*;", "\\1\n", text).splitlines() if is_ds9(text) else text.splitlines()
    starts = (re.match(r"\s*\+?\s*([a-z]+)\s*(?:[(\[]|\s[-+]?[\d.])", line, re.IGNORECASE) for line in lines)
    shapes = {number: start[1].lower() for number, start in enumerate(starts) if start}
    return [
        "\n".join(line if number == chosen or number not in shapes else "" for number, line in enumerate(lines))
        for chosen, shape in shapes.items()
        if shape not in _DRAWINGS
    ]


def _in_range(settings: str, channel: CubeChannel | None) -> bool:
    """Tell whether a channel is in the `range=` of some settings, if they have one."""
    span = re.search(r"\brange\s*=\s*\[(.*?)\]", settings)
    if span is None or channel is None:
        return True
    ends = [end.strip() for end in span[1].split(",")]
    if ends[0].endswith("chan"):
        return _is_between(channel.number, [split_quantity(end)[0] for end in ends])
    if ends[0].endswith("/s"):
        named_rest = _setting(settings, "restfreq")
        rest = quantity(named_rest, FREQUENCY) if named_rest else channel.rest_frequency
        if not rest:
            raise ParameterError("a range in velocity needs restfreq=, on its line or in the call")
        veltype = _VELTYPES.get((_setting(settings, "veltype") or channel.veltype).lower())
        if not veltype:
            raise ParameterError(f"its veltype is not one of {', '.join(_VELTYPES).upper()}")
        limits = [frequency_at(quantity(end, VELOCITY), rest, veltype) for end in ends]
    else:
        limits = [quantity(end, FREQUENCY) for end in ends]
    if frame := _setting(settings, "frame").upper():
        if frame not in FREQUENCY_FRAMES:
            raise ParameterError(f"its frame is not one of {', '.join(FREQUENCY_FRAMES)}")
        limits = [channel.in_cube_frame(limit, frame) for limit in limits]
    return _is_between(channel.frequency, limits)


def _setting(settings: str, name: str) -> str:
    found = re.search(rf"\b{name}\s*=\s*[\"']?([^\s,\"']+)", settings)
    return found[1] if found else ""


def _is_between(value: float, limits: list[float]) -> bool:
    return min(limits) * (1 - 1e-9) <= value <= max(limits) * (1 + 1e-9)


def _parse_brackets(text: str) -> list[Any]:
    """Parse the first bracketed list in the text into nested lists of strings."""
    stack: list[list[Any]] = []
    for token in re.findall(r"[\[\]]|[^\[\],]+", text):
        if token == "[":
            stack.append([])
        elif token == "]":
            closed = stack.pop()
            if not stack:
                return closed
            stack[-1].append(closed)
        elif token.strip():
            stack[-1].append("".join(token.split()))
    raise ParameterError("a bracket is not closed")


class _Canvas:
    """It draws one shape in the tangent plane, where a point is the complex number north + i·east, in radians."""

    def __init__(self, grid: Grid, centre: Direction, frame: str, placement: Placement | None) -> None:
        if frame not in FRAMES:
            raise ParameterError(f"the frame {frame} is not one of {', '.join(FRAMES)}")
        self._grid = grid
        self._centre = centre
        self._frame = frame
        self._placement = placement
        self._pixels = self._of_pixels(np.arange(grid.nx)[None], np.arange(grid.ny)[:, None])
        self._turn = complex(1)  # It takes a point from the grid's axes to those of the shape.
        self._slack = 1e-6 * grid.dx  # So that a pixel on the boundary is inside.

    def draw(self, shape: str, values: list[Any]) -> Array:
        shapes: dict[str, Callable[..., Array]] = {
            "box": self._box,
            "centerbox": self._centerbox,
            "rotbox": self._centerbox,
            "poly": self._polygon,
            "circle": self._circle,
            "annulus": self._annulus,
            "ellipse": self._ellipse,
        }
        if shape not in shapes:
            raise ParameterError(f"the shape is not one of {', '.join(shapes)}")
        if not values[0][0].lower().endswith("pix"):
            # A shape on the sky lies along the axes of the frame that it is given in.
            east, north, _ = self._centre.to(self._frame).turn_to(self._centre)[:, 1]
            self._turn = complex(north, -east)
            self._pixels = self._pixels * self._turn
        return shapes[shape](*values)

    def _of_pixels(self, x: Array, y: Array) -> Array:
        if self._placement:
            x, y = np.broadcast_arrays(x, y)
            return np.asarray(self._placement.cosines_of(x, y, self._centre) @ [1j, 1])
        grid = self._grid
        return (y - grid.ny // 2) * grid.dy + 1j * (grid.nx // 2 - x) * grid.dx

    def _point(self, pair: list[str]) -> complex:
        x, y = pair
        if x.lower().endswith("pix") and y.lower().endswith("pix"):
            return complex(self._of_pixels(*(np.array(split_quantity(text)[0]) for text in pair)))
        longitude = parse_angle(x, colons_are_hours=self._frame != "GALACTIC")
        latitude = parse_angle(y, colons_are_hours=False)
        east, north, along = self._centre.cosines_of(Direction(longitude, latitude, self._frame))
        if along <= 0:
            return complex(3)  # The far hemisphere is on no image.
        return complex(north, east) * self._turn

    def _length(self, text: str, pixel: float) -> float:
        return quantity(text, {**ANGLE, "pix": pixel}) + self._slack

    def _offsets(self, middle: list[str], angle: str) -> Array:
        """Return each pixel's offset from a shape's middle, along the axes of a shape at this position angle."""
        return (self._pixels - self._point(middle)) * np.exp(-1j * quantity(angle, ANGLE))

    def _within(self, offsets: Array, width: float, height: float) -> Array:
        return (np.abs(offsets.imag) <= width / 2) & (np.abs(offsets.real) <= height / 2)

    def _box(self, first: list[str], second: list[str]) -> Array:
        start = self._point(first)
        end = self._point(second)
        width = abs((end - start).imag) + self._slack
        height = abs((end - start).real) + self._slack
        return self._within(self._pixels - (start + end) / 2, width, height)

    def _centerbox(self, middle: list[str], sides: list[str], angle: str = "0deg") -> Array:
        width, height = sides
        offsets = self._offsets(middle, angle)
        return self._within(offsets, self._length(width, self._grid.dx), self._length(height, self._grid.dy))

    def _circle(self, middle: list[str], radius: str) -> Array:
        return self._ellipse(middle, [radius, radius], "0deg")

    def _annulus(self, middle: list[str], radii: list[str]) -> Array:
        inner, outer = radii
        return self._circle(middle, outer) & ~self._circle(middle, inner)

    def _ellipse(self, middle: list[str], axes: list[str], angle: str) -> Array:
        major, minor = axes
        offsets = self._offsets(middle, angle)
        along = offsets.real / self._length(major, self._grid.dy)
        across = offsets.imag / self._length(minor, self._grid.dx)
        return np.hypot(along, across) <= 1

    def _polygon(self, *corners: list[str]) -> Array:
        """A pixel is inside if it is on an edge, or if a ray from it crosses an odd number of edges."""
        points = [self._point(corner) for corner in corners]
        if len(points) < 3:
            raise ParameterError("a polygon needs three corners")
        inside = np.zeros(self._grid.shape, bool)
        on_edge = np.zeros(self._grid.shape, bool)
        for start, end in zip(points, points[1:] + points[:1], strict=True):
            edge = end - start
            if edge == 0:
                continue
            relative = (self._pixels - start) / edge  # The edge runs from 0 to 1 along the real axis.
            straddles = (start.real > self._pixels.real) != (end.real > self._pixels.real)
            inside ^= straddles & (relative.imag * edge.real < 0)
            margin = self._slack / abs(edge)
            on_edge |= (np.abs(relative.imag) < margin) & (np.abs(relative.real - 0.5) < 0.5 + margin)
        return inside | on_edge
