"""An image that a user gives: a sky, a mask, a start model or a beam."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.errors import DataError
from casapurify.io.images.model_points import ModelPoints
from casapurify.io.images.placement import Placement

# In radians: how a header rounds its centre.
_SAME_CENTRE = 1e-14
# In pixels: an image that is out by less than this everywhere is taken as it is, and not resampled.
_ALIGNED = 0.02
_BOLTZMANN = 1.380649e3  # Jy·m²/K


@dataclass(frozen=True, eq=False)
class SkyImage:
    """`data` is (channel, Stokes, y, x), zero where blank. `placement` is None if the file gives no position."""

    path: Path
    data: Array
    stokes: tuple[str, ...]
    unit: str = ""
    placement: Placement | None = None
    steps: tuple[float, float] | None = None  # radians eastward per column and northward per row
    frequencies: Array | None = None
    frequency_frame: str | None = None
    beams: Array | None = None  # (channel, 3): the major and minor FWHM and the position angle, in radians
    points: ModelPoints | None = None

    @property
    def middle(self) -> tuple[int, int]:
        """The pixel (x, y) that is nearest the reference pixel or, if that is off the image, the central one."""
        size = np.array(self.data.shape[:1:-1])
        pixel = np.rint(self.placement.wcs.wcs.crpix - 1) if self.placement else size // 2
        x, y = pixel if ((pixel >= 0) & (pixel < size)).all() else size // 2
        return int(x), int(y)

    @property
    def centre(self) -> Direction | None:
        return self.placement.direction_of(*self.middle) if self.placement else None

    def nearest_channel(self, frequency: float) -> int:
        return 0 if self.frequencies is None else int(np.argmin(np.abs(self.frequencies - frequency)))

    def planes(self, stokes: Sequence[str], frequency: float) -> Array:
        """The channel nearest the frequency, (Stokes, y, x), with zeros for parameters that are absent."""
        own = dict(zip(self.stokes, self.data[self.nearest_channel(frequency)], strict=True))
        return np.array([own.get(name, np.zeros(self.data.shape[2:])) for name in stokes], np.float32)

    def without_points(self, frequency: float, centre: Direction) -> tuple["SkyImage", Array]:
        """The nearest channel of a model with its points taken off, and their rows with l and m about `centre`."""
        channel = self.nearest_channel(frequency)
        if not (self.points and self.placement):
            return self, np.zeros((0, 5 + len(self.stokes)))
        planes, rows = self.points.split(self.data[channel], channel)
        return replace(self, data=planes[None], frequencies=None, points=None), self.moved(rows, centre)

    def moved(self, rows: Array, centre: Direction) -> Array:
        """Rows that start with l and m about this image's centre, about another. Those behind it are dropped."""
        own = self.centre
        if not own or (own.frame == centre.frame and centre.separation(own) < _SAME_CENTRE):
            return rows
        vectors = np.column_stack([rows[:, :2], np.sqrt(1 - np.sum(rows[:, :2] ** 2, axis=1))]) @ own.turn_to(centre).T
        return np.column_stack([vectors[:, :2], rows[:, 2:]])[vectors[:, 2] > 0]

    def jansky_per_pixel(self, frequency: float) -> float:
        """What the channel nearest the frequency is multiplied by to be in Jy/pixel."""
        from astropy import units

        spellings = {
            "jy": "Jy",
            "jansky": "Jy",
            "janskys": "Jy",
            "beam": "beam",
            "bm": "beam",
            "pixel": "pix",
            "pixels": "pix",
            "kelvin": "K",
        }
        text = re.sub(r"[A-Za-z]+", lambda word: spellings.get(word[0].lower(), word[0]), self.unit.strip() or "Jy")
        unit, channel = units.Unit(text, parse_strict="silent"), self.nearest_channel(frequency)
        for per_pixel in (units.Jy, units.Jy / units.pix):
            if unit.is_equivalent(per_pixel):
                return float(unit.to(per_pixel))
        per_steradian = {units.Jy / units.sr: 1.0}
        if self.beams is not None:
            per_steradian[units.Jy / units.beam] = np.log(16) / np.pi / self.beams[channel, :2].prod()
        if self.frequencies is not None:
            per_steradian[units.K] = 2 * _BOLTZMANN * (self.frequencies[channel] / LIGHT_SPEED) ** 2
        for known, size in per_steradian.items():
            if unit.is_equivalent(known) and self.steps:
                return float(unit.to(known) * size * abs(self.steps[0] * self.steps[1]))
        raise DataError(
            f"Cannot turn the unit {self.unit!r} of {self.path} into Jy/pixel. Jy/beam needs a beam in the header, K a "
            "frequency axis, and both a pixel size."
        )

    def upright(self, cell: tuple[float, float] | None) -> tuple["SkyImage", Grid]:
        """On a grid about its `centre`, with east to the left and north up; `cell` overrides the header's."""
        if cell is None and self.steps is None:
            raise DataError(f"{self.path} gives no pixel size. Give one with cell=.")
        steps, data, pads, centre = self.steps or (-1.0, 1.0), self.data, [], self.centre
        for axis, middle, backwards in zip((2, 3), self.middle[::-1], (steps[1] < 0, steps[0] > 0), strict=True):
            if backwards:
                data, middle = np.flip(data, axis), data.shape[axis] - 1 - middle
            after = data.shape[axis] - 1 - middle
            pads.append((max(after - middle, 0), max(middle - after - 1, 0)))
        data = np.pad(data, [(0, 0), (0, 0), *pads])
        grid, placement = Grid(data.shape[2], data.shape[3], abs(steps[1]), abs(steps[0])), self.placement
        if placement and centre:
            centre = centre.to("J2000") if centre.frame == "GALACTIC" else centre
            x, y = self._rim()
            places = placement.cosines_of(x, y, centre)
            expected = (np.column_stack([x, y]) - self.middle) * steps
            if np.abs((places - expected) / steps).max() > _ALIGNED:
                reach = np.abs(places[np.abs(places[:, 0]) < 1]).max(axis=0) / [grid.dx, grid.dy]
                grid = grid.resized(*(2 * np.ceil(reach[::-1]).astype(int) + 2).tolist())
                data = np.array([self.rebinned_on(planes, grid, centre) for planes in self.data])
            placement = Placement.of_grid(grid, centre)
        dx, dy = cell or (grid.dx, grid.dy)
        return replace(self, data=data, placement=placement), replace(grid, dy=dy, dx=dx)

    def sampled_on(self, planes: Array, grid: Grid, centre: Direction, order: int, beyond: float = 0.0) -> Array:
        """`planes` (…, y, x) of this image at the grid's pixels: nearest for order 0, bilinear for 1."""
        if self._matches(grid, centre):
            return planes
        from scipy.ndimage import map_coordinates

        assert self.placement
        at = self.placement.pixels_of(grid.places.reshape(-1, 2), centre)
        inside = (np.abs(at.T - np.subtract(planes.shape[-2:], 1) / 2) <= np.divide(planes.shape[-2:], 2)).all(axis=1)
        flat, at = planes.reshape(-1, *planes.shape[-2:]), np.round(at * inside, 4)
        sampled = [np.where(inside, map_coordinates(plane, at, order=order, mode="nearest"), beyond) for plane in flat]
        return np.reshape(sampled, (*planes.shape[:-2], *grid.shape))

    def rebinned_on(self, planes: Array, grid: Grid, centre: Direction) -> Array:
        """`planes` (plane, y, x) in Jy/pixel on the grid, with the flux conserved."""
        if self._matches(grid, centre):
            return planes
        assert self.placement and self.steps
        split = int(np.ceil(max(abs(self.steps[0]) / grid.dx, abs(self.steps[1]) / grid.dy) - 0.01))
        rows, columns = np.nonzero(planes.any(axis=0))
        result = np.zeros((len(planes), grid.size))
        # Within a pixel the projection is linear.
        middles, rights, tops = (
            self.placement.cosines_of(columns + x, rows + y, centre) for x, y in ((0, 0), (0.5, 0), (0, 0.5))
        )
        for down, along in (2 * np.argwhere(np.ones((split, split))) + 1) / split - 1:
            places = middles + along * (rights - middles) + down * (tops - middles)
            inside = grid.contains(places)
            index = np.ravel_multi_index(grid.nearest(places[inside]), grid.shape)
            for plane, out in zip(planes, result, strict=True):
                out += np.bincount(index, plane[rows, columns][inside], grid.size) / split**2
        return result.reshape(-1, *grid.shape).astype(np.float32)

    def _rim(self) -> tuple[Array, Array]:
        """The x and y of the corners, the middles of the sides and the middle."""
        y, x = np.mgrid[:3, :3].reshape(2, -1) * np.subtract(self.data.shape[2:], 1)[:, None] / 2
        return x, y

    def _matches(self, grid: Grid, centre: Direction) -> bool:
        if self.placement is None:
            if self.data.shape[2:] != grid.shape:
                raise DataError(
                    f"{self.path} has no sky coordinates and is {self.data.shape[3]} × {self.data.shape[2]} pixels, "
                    f"not {grid.nx} × {grid.ny}. Give it coordinates, or the image's size."
                )
            return True
        x, y = self._rim()
        places = self.placement.cosines_of(x, y, centre)
        errors = (grid.pixels_of(places) - np.column_stack([y, x]))[np.abs(places[:, 0]) < 1]
        return self.data.shape[2:] == grid.shape and len(errors) > 0 and bool(np.abs(errors).max() < _ALIGNED)
