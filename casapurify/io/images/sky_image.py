"""An image that a user gives: a sky, a mask, a start model or a beam."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
from astropy import units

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
# Planes that only touch a channel, but for rounding or a change of frame, cover less than this of what the best does.
_LEAST_OVERLAP = 0.02
# One jansky, in W/m²/Hz.
_JANSKY = 1e-26
# In J/K, exactly.
_BOLTZMANN = 1.380649e-23
# astropy's name for each way that headers spell a unit, in lower case.
_UNIT_SPELLINGS = {
    "jy": "Jy",
    "jansky": "Jy",
    "janskys": "Jy",
    "beam": "beam",
    "bm": "beam",
    "pixel": "pix",
    "pixels": "pix",
    "kelvin": "K",
}


@dataclass(frozen=True, eq=False)
class SkyImage:
    """`data` is (channel, Stokes, y, x). `placement` is None if the file gives no position."""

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
    target: str = ""
    rest_frequency: float | None = None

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

    @property
    def is_per_pixel(self) -> bool:
        """Whether it is a model: its unit is a flux, and not a brightness."""
        return _parse_unit(self.unit).is_equivalent((units.Jy, units.Jy / units.pix))

    def nearest_channel(self, frequency: float) -> int:
        return 0 if self.frequencies is None else int(np.argmin(np.abs(self.frequencies - frequency)))

    def overlaps(self, frequency: float, width: float) -> Array:
        """Return the share of a channel that each plane covers. A lone plane covers every channel."""
        if self.frequencies is None or len(self.frequencies) == 1:
            return np.eye(1, len(self.data))[0]
        halves = np.abs(np.gradient(self.frequencies)) / 2
        shares = np.minimum(self.frequencies + halves, frequency + width / 2)
        shares = (shares - np.maximum(self.frequencies - halves, frequency - width / 2)) / width
        return np.where(shares > _LEAST_OVERLAP * min(shares.max(), 1), np.maximum(shares, 0), 0) * (
            shares > _LEAST_OVERLAP**2
        )

    def averaged_over(self, frequency: float, width: float) -> "SkyImage":
        """Return the image as a channel of that width sees it, which is blank beyond its planes."""
        shares = self.overlaps(frequency, width)
        used = np.flatnonzero(shares)
        if len(used) == 1:
            return self
        channel = self.nearest_channel(frequency)
        mean = np.tensordot(shares[used] / (shares.sum() or 1), self.data[used], 1).astype(np.float32)
        beams = None if self.beams is None else self.beams[[channel]]
        return replace(self, data=mean[None], frequencies=np.array([frequency]), beams=beams, points=None)

    def planes(self, stokes: Sequence[str], frequency: float) -> Array:
        """Return the channel nearest a frequency as (Stokes, y, x), with zeros for parameters that are absent."""
        by_name = dict(zip(self.stokes, self.data[self.nearest_channel(frequency)], strict=True))
        return np.array([by_name.get(name, np.zeros(self.data.shape[2:])) for name in stokes], np.float32)

    def without_points(self, frequency: float, centre: Direction) -> tuple["SkyImage", Array]:
        """Return a model's nearest channel without its points, and their rows with l and m about `centre`."""
        channel = self.nearest_channel(frequency)
        if not (self.points and self.placement):
            return self, np.zeros((0, 5 + len(self.stokes)))
        planes, rows = self.points.split(self.data[channel], channel)
        return replace(self, data=planes[None], frequencies=None, points=None), self.moved(rows, centre)

    def moved(self, rows: Array, centre: Direction) -> Array:
        """Take rows that start with l and m about this image's centre to another. Those over 90° away are dropped."""
        origin = self.centre
        if origin is None or (origin.frame == centre.frame and centre.separation(origin) < _SAME_CENTRE):
            return rows
        places = rows[:, :2]
        n = np.sqrt(1 - np.sum(places**2, axis=1))
        cosines = np.column_stack([places, n]) @ origin.turn_to(centre).T
        return np.column_stack([cosines[:, :2], rows[:, 2:]])[cosines[:, 2] > 0]

    def jansky_per_pixel(self, frequency: float) -> float:
        """Return what the channel nearest a frequency is multiplied by to be in Jy/pixel.

        A beam covers π·major·minor/(4 ln 2) steradians, and a kelvin is 2k/λ² by the Rayleigh-Jeans law.
        """
        unit = _parse_unit(self.unit)
        for per_pixel in (units.Jy, units.Jy / units.pix):
            if unit.is_equivalent(per_pixel):
                return float(unit.to(per_pixel))

        channel = self.nearest_channel(frequency)
        jansky_per_steradian = {units.Jy / units.sr: 1.0}
        if self.beams is not None:
            major, minor, _ = self.beams[channel]
            jansky_per_steradian[units.Jy / units.beam] = 4 * np.log(2) / np.pi / (major * minor)
        if self.frequencies is not None:
            jansky_per_steradian[units.K] = 2 * _BOLTZMANN / _JANSKY * (self.frequencies[channel] / LIGHT_SPEED) ** 2
        for brightness, size in jansky_per_steradian.items():
            if unit.is_equivalent(brightness) and self.steps:
                pixel_area = abs(self.steps[0] * self.steps[1])
                return float(unit.to(brightness) * size * pixel_area)
        raise DataError(
            f"Cannot turn the unit {self.unit!r} of {self.path} into Jy/pixel. Jy/beam needs a beam in the header, K a "
            "frequency axis, and both a pixel size."
        )

    def upright(self, cell: tuple[float, float] | None) -> tuple["SkyImage", Grid]:
        """Return the image on a grid about its `centre`, with east to the left and north up, and that grid.

        `cell` is a pixel's width and height in radians, in place of the header's.
        """
        if cell is None and self.steps is None:
            raise DataError(f"{self.path} gives no pixel size. Give one with cell=.")
        steps = self.steps or (-1.0, 1.0)
        data = self._centred(flip_x=steps[0] > 0, flip_y=steps[1] < 0)
        grid = Grid(ny=data.shape[2], nx=data.shape[3], dy=abs(steps[1]), dx=abs(steps[0]))
        placement = self.placement
        if placement is not None:
            centre = placement.direction_of(*self.middle)
            if centre.frame == "GALACTIC":
                centre = centre.to("J2000")
            x, y = self._landmarks()
            places = placement.cosines_of(x, y, centre)
            expected = (np.column_stack([x, y]) - self.middle) * steps
            if np.abs((places - expected) / steps).max() > _ALIGNED:
                # The image is turned or in another projection, so it is rebinned on a grid that holds it all.
                on_sky = np.abs(places[:, 0]) < 1
                reach = np.abs(places[on_sky]).max(axis=0) / [grid.dx, grid.dy]
                nx, ny = (2 * np.ceil(reach).astype(int) + 2).tolist()
                grid = grid.resized(ny, nx)
                data = np.array([self.rebinned_on(planes, grid, centre) for planes in self.data])
            placement = Placement.of_grid(grid, centre)
        if cell:
            grid = replace(grid, dx=cell[0], dy=cell[1])
        return replace(self, data=data, placement=placement), grid

    def sampled_on(self, planes: Array, grid: Grid, centre: Direction, order: int, beyond: float = 0.0) -> Array:
        """Interpolate `planes` (…, y, x) of this image at a grid's pixels, and give `beyond` to those off the image.

        An `order` of 0 takes the nearest pixel, and 1 is bilinear.
        """
        from scipy.ndimage import map_coordinates  # It is slow to import.

        if self._matches(grid, centre):
            return planes
        assert self.placement
        shape = np.array(planes.shape[-2:])
        pixels = self.placement.pixels_of(grid.places.reshape(-1, 2), centre)
        inside = (np.abs(pixels.T - (shape - 1) / 2) <= shape / 2).all(axis=1)
        # Rounding keeps the projection's noise from deciding between two pixels that are equally near.
        pixels = np.round(pixels * inside, 4)
        sampled = []
        for plane in planes.reshape(-1, *shape):
            values = map_coordinates(plane, pixels, order=order, mode="nearest")
            sampled.append(np.where(inside, values, beyond))
        return np.reshape(sampled, (*planes.shape[:-2], *grid.shape))

    def rebinned_on(self, planes: Array, grid: Grid, centre: Direction) -> Array:
        """Move `planes` (plane, y, x) in Jy/pixel to a grid, and conserve their flux.

        Each pixel is cut into parts no larger than the grid's, and each part goes to the pixel that it is nearest.
        """
        if self._matches(grid, centre):
            return planes
        assert self.placement and self.steps
        ratio = max(abs(self.steps[0]) / grid.dx, abs(self.steps[1]) / grid.dy)
        cuts = int(np.ceil(ratio - 0.01))
        offsets = (2 * np.arange(cuts) + 1) / cuts - 1  # of the parts' centres, in half pixels

        # Within a pixel the projection is linear.
        y, x = np.nonzero(planes.any(axis=0))
        middles = self.placement.cosines_of(x, y, centre)
        half_step_x = self.placement.cosines_of(x + 0.5, y, centre) - middles
        half_step_y = self.placement.cosines_of(x, y + 0.5, centre) - middles
        result = np.zeros((len(planes), grid.size))
        for offset_y, offset_x in product(offsets, repeat=2):
            places = middles + offset_x * half_step_x + offset_y * half_step_y
            inside = grid.contains(places)
            targets = np.ravel_multi_index(grid.nearest(places[inside]), grid.shape)
            for plane, rebinned in zip(planes, result, strict=True):
                rebinned += np.bincount(targets, weights=plane[y, x][inside], minlength=grid.size) / cuts**2
        return result.reshape(-1, *grid.shape).astype(np.float32)

    def _centred(self, flip_x: bool, flip_y: bool) -> Array:
        """Return the data flipped, and padded so that the `middle` pixel is at size // 2 on each axis."""
        data = self.data
        middle_x, middle_y = self.middle
        padding = [(0, 0), (0, 0)]
        for axis, middle, flip in ((2, middle_y, flip_y), (3, middle_x, flip_x)):
            before = middle
            after = data.shape[axis] - 1 - middle
            if flip:
                data = np.flip(data, axis)
                before, after = after, before
            padding.append((max(after - before, 0), max(before - after - 1, 0)))
        return np.pad(data, padding)

    def _landmarks(self) -> tuple[Array, Array]:
        """Return the x and y of nine pixels: the corners, the middles of the sides and the middle."""
        ny, nx = self.data.shape[2:]
        x, y = np.meshgrid(np.linspace(0, nx - 1, 3), np.linspace(0, ny - 1, 3))
        return x.ravel(), y.ravel()

    def _matches(self, grid: Grid, centre: Direction) -> bool:
        """Tell whether the image's pixels are the grid's. An image with no coordinates must have the grid's size."""
        same_size = self.data.shape[2:] == grid.shape
        if self.placement is None:
            if not same_size:
                raise DataError(
                    f"{self.path} has no sky coordinates and is {self.data.shape[3]} × {self.data.shape[2]} pixels, "
                    f"not {grid.nx} × {grid.ny}. Give it coordinates, or the image's size."
                )
            return True
        x, y = self._landmarks()
        places = self.placement.cosines_of(x, y, centre)
        on_sky = np.abs(places[:, 0]) < 1
        errors = (grid.pixels_of(places) - np.column_stack([y, x]))[on_sky]
        return same_size and len(errors) > 0 and bool(np.abs(errors).max() < _ALIGNED)


def _parse_unit(text: str) -> units.UnitBase:
    """Parse a header's unit of brightness. None means Jy, and an unknown one is equivalent to no other."""
    # Single dishes name their scale of temperature, as in 'K (Tmb)' or 'K_Tb'.
    text = re.sub(r"(?i)^\s*(m?K)[\s_(]+T_?(mb|b|r)\)?\s*$", r"\1", text)
    text = re.sub(r"[A-Za-z]+", lambda word: _UNIT_SPELLINGS.get(word[0].lower(), word[0]), text.strip() or "Jy")
    return units.Unit(text, parse_strict="silent")
