"""Regions in the CASA Region Text Format (CRTF), and in DS9's through astropy's `regions`.

That package also reads CRTF, but not its rule that a line takes away from those before it, nor mixed units.
"""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import FRAMES, Direction, parse_angle
from casapurify.core.doppler import frequency_at
from casapurify.core.grid import Grid
from casapurify.core.units import ANGLE, FREQUENCY, VELOCITY, quantity, split_quantity
from casapurify.errors import ParameterError
from casapurify.io.images.placement import Placement

_SHAPE = re.compile(r"([-+]?)\s*(ann\s+)?([a-z]+)\s*(\[.*)", re.IGNORECASE)
_DRAWINGS = ("symbol", "text", "line", "vector")


def is_region_text(text: str) -> bool:
    return bool(re.match(r"\s*(#CRTF|[-+]?\s*[A-Za-z]+\s*\[\s*\[)", text))


def is_ds9(text: str) -> bool:
    return bool(
        re.search(r"^\s*(# Region file format: DS9|(\w+\s*;\s*)?[-+]?[a-z]+\s*\()", text, re.MULTILINE | re.IGNORECASE)
    )


def ds9_mask(text: str, grid: Grid, centre: Direction) -> Array:
    """As in DS9, what is excluded is taken away from all the rest."""
    from regions import PixCoord, Regions, SkyRegion

    wcs, pixels = Placement.of_grid(grid, centre).wcs, PixCoord(*np.indices(grid.shape)[::-1])
    masks = np.zeros((2, *grid.shape), bool)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)  # It warns of a line that it skips.
            shapes = Regions.parse(re.sub(r"(?m)^(\s*)physical\b", r"\1image", text), format="ds9")
        for shape in shapes:
            included, shape.meta["include"] = bool(shape.meta.get("include", True)), True
            masks[int(included)] |= (shape.to_pixel(wcs) if isinstance(shape, SkyRegion) else shape).contains(pixels)
    except Exception as error:  # Its parser has exceptions of its own, and lets Python's through.
        raise ParameterError(f"Cannot read the DS9 region: {error}") from None
    return masks[1] & ~masks[0]


def region_mask(text: str, grid: Grid, centre: Direction, channel: tuple[int, float] | None = None) -> Array:
    """The pixels (y, x) whose centres the regions cover. A line that starts with '-' takes its region away.

    `channel` is the number and the frequency of a cube's, which a region's `range` may leave out.
    """
    mask, default_frame, defaults = np.zeros(grid.shape, bool), centre.frame, ""
    for number, line in enumerate(map(str.strip, text.splitlines()), start=1):
        named = re.search(r"coord\s*=\s*[\"']?(\w+)", line, re.IGNORECASE)
        frame = named[1].upper() if named else default_frame
        if line.lower().startswith("global"):
            default_frame, defaults = frame, f"{line} {defaults}"
            continue
        if not line or line.startswith("#"):
            continue
        try:
            match = _SHAPE.fullmatch(line)
            if not match:
                raise ParameterError("it is not a region")
            if not match[2] and match[3].lower() not in _DRAWINGS and _in_range(f"{line} {defaults}", channel):
                inside = _Canvas(grid, centre, frame).draw(match[3].lower(), _nested(match[4]))
                mask = mask & ~inside if match[1] == "-" else mask | inside
        except (ValueError, TypeError, IndexError) as error:
            reason = error if isinstance(error, ParameterError) else "the shape has the wrong number of values"
            raise ParameterError(
                f"Line {number} of the region, {line!r}: {reason}. "
                "Write it as, say, 'circle[[64pix, 64pix], 10arcsec]'."
            ) from None
    return mask


def _in_range(line: str, channel: tuple[int, float] | None) -> bool:
    span, rest = (
        re.search(rf"\b{key}\s*=\s*{value}", line)
        for key, value in (("range", r"\[(.*?)\]"), ("restfreq", r"([^\s,]+)"))
    )
    if not (span and channel):
        return True
    ends, value = [own.strip() for own in span[1].split(",")], channel[1]
    if ends[0].endswith("chan"):
        limits, value = [split_quantity(own)[0] for own in ends], channel[0]
    elif ends[0].endswith("/s"):
        if not rest:
            raise ParameterError("a range in velocity needs restfreq= on its line")
        limits = [frequency_at(quantity(own, VELOCITY), quantity(rest[1], FREQUENCY), "radio") for own in ends]
    else:
        limits = [quantity(own, FREQUENCY) for own in ends]
    return min(limits) * (1 - 1e-9) <= value <= max(limits) * (1 + 1e-9)


def _nested(text: str) -> list[Any]:
    """The first bracketed list in the text, with its items as strings."""
    stack: list[list[Any]] = []
    for token in re.findall(r"[\[\]]|[^\[\],]+", text):
        if token == "[":
            stack.append([])
        elif token == "]":
            done = stack.pop()
            if not stack:
                return done
            stack[-1].append(done)
        elif token.strip():
            stack[-1].append("".join(token.split()))
    raise ParameterError("a bracket is not closed")


class _Canvas:
    """Shapes in the tangent plane, where a point is the complex number north + i·east, in radians."""

    def __init__(self, grid: Grid, centre: Direction, frame: str) -> None:
        if frame not in FRAMES:
            raise ParameterError(f"the frame {frame} is not one of {', '.join(FRAMES)}")
        self._grid, self._centre, self._frame = grid, centre, frame
        self._pixels, self._turn = grid.north + 1j * grid.east, complex(1)
        self._slack = 1e-6 * grid.dx  # So that a pixel on the boundary is inside.

    def draw(self, shape: str, values: list[Any]) -> Array:
        shapes: dict[str, Callable[..., Array]] = {
            "box": self._box, "centerbox": self._centerbox, "rotbox": self._centerbox, "poly": self._polygon,
            "circle": self._circle, "annulus": self._annulus, "ellipse": self._ellipse,
        }  # fmt: skip
        if shape not in shapes:
            raise ParameterError(f"the shape is not one of {', '.join(shapes)}")
        if not values[0][0].lower().endswith("pix"):
            # A shape on the sky lies along the axes of its own frame.
            east, north, _ = self._centre.to(self._frame).turn_to(self._centre)[:, 1]
            self._turn = complex(north, -east)
            self._pixels = self._pixels * self._turn
        return shapes[shape](*values)

    def _point(self, pair: list[str]) -> complex:
        x, y = pair
        if x.lower().endswith("pix") and y.lower().endswith("pix"):
            grid = self._grid
            return complex(
                (split_quantity(y)[0] - grid.ny // 2) * grid.dy, (grid.nx // 2 - split_quantity(x)[0]) * grid.dx
            )
        where = Direction(parse_angle(x, self._frame != "GALACTIC"), parse_angle(y, False), self._frame)
        east, north, along = self._centre.cosines_of(where)
        return complex(north, east) * self._turn if along > 0 else complex(3)

    def _length(self, text: str, pixel: float) -> float:
        return quantity(text, {**ANGLE, "pix": pixel}) + self._slack

    def _offsets(self, middle: list[str], angle: str) -> Array:
        return (self._pixels - self._point(middle)) * np.exp(-1j * quantity(angle, ANGLE))

    def _within(self, offsets: Array, width: float, height: float) -> Array:
        return (np.abs(offsets.imag) <= width / 2) & (np.abs(offsets.real) <= height / 2)

    def _box(self, first: list[str], second: list[str]) -> Array:
        a, b = self._point(first), self._point(second)
        return self._within(
            self._pixels - (a + b) / 2, abs((a - b).imag) + self._slack, abs((a - b).real) + self._slack
        )

    def _centerbox(self, middle: list[str], sides: list[str], angle: str = "0deg") -> Array:
        width, height = sides
        return self._within(
            self._offsets(middle, angle), self._length(width, self._grid.dx), self._length(height, self._grid.dy)
        )

    def _circle(self, middle: list[str], radius: str) -> Array:
        return self._ellipse(middle, [radius, radius], "0deg")

    def _annulus(self, middle: list[str], radii: list[str]) -> Array:
        inner, outer = radii
        return self._circle(middle, outer) & ~self._circle(middle, inner)

    def _ellipse(self, middle: list[str], axes: list[str], angle: str) -> Array:
        (along, across), offsets = axes, self._offsets(middle, angle)
        return (
            np.hypot(
                offsets.real / self._length(along, self._grid.dy), offsets.imag / self._length(across, self._grid.dx)
            )
            <= 1
        )

    def _polygon(self, *corners: list[str]) -> Array:
        points = [self._point(corner) for corner in corners]
        if len(points) < 3:
            raise ParameterError("a polygon needs three corners")
        inside, on_edge = np.zeros((2, *self._grid.shape), bool)
        for a, b in zip(points, points[1:] + points[:1], strict=True):
            if a != b:
                relative = (self._pixels - a) / (b - a)
                straddles = (a.real > self._pixels.real) != (b.real > self._pixels.real)
                inside ^= straddles & (relative.imag * (b - a).real < 0)
                margin = self._slack / abs(b - a)
                on_edge |= (np.abs(relative.imag) < margin) & (np.abs(relative.real - 0.5) < 0.5 + margin)
        return inside | on_edge
