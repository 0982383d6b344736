"""Reading images that users give: skies, masks, start models and beams, in FITS or CASA's format."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.grid import Grid
from casapurify.core.units import ANGLE, quantity
from casapurify.data.model_points import BENEATH, CHECKSUM, POINTS, ModelPoints, checksum
from casapurify.data.stokes import FITS_CODES, STOKES
from casapurify.data.tables import no_new_locks
from casapurify.errors import DataError

# In radians: how a header rounds its centre.
_SAME_CENTRE = 1e-14


@dataclass(frozen=True, eq=False)
class SkyImage:
    """`data` is (channel, Stokes, y, x), zero where blank. `centre` is None if the file gives no position."""

    path: Path
    data: Array
    stokes: tuple[str, ...]
    unit: str = ""
    centre: Direction | None = None
    reference: tuple[float, float] = (0.0, 0.0)  # the pixel (x, y) of the centre, from 0
    steps: tuple[float, float] | None = None  # radians eastward per column and northward per row
    frequencies: Array | None = None
    beam_area: float | None = None  # steradians
    points: ModelPoints | None = None

    def nearest_channel(self, frequency: float) -> int:
        return 0 if self.frequencies is None else int(np.argmin(np.abs(self.frequencies - frequency)))

    def planes(self, stokes: Sequence[str], frequency: float) -> Array:
        """The channel nearest the frequency, (Stokes, y, x), with zeros for parameters that are absent."""
        own = dict(zip(self.stokes, self.data[self.nearest_channel(frequency)], strict=True))
        return np.array([own.get(name, np.zeros(self.data.shape[2:])) for name in stokes], np.float32)

    def without_points(self, frequency: float, centre: Direction) -> tuple["SkyImage", Array]:
        """The nearest channel of a model with its points taken off, and their rows with l and m about `centre`."""
        channel = self.nearest_channel(frequency)
        if not (self.points and self.centre):
            return self, np.zeros((0, 5 + len(self.stokes)))
        planes, rows = self.points.split(self.data[channel], channel)
        if self.centre.frame != centre.frame or centre.separation(self.centre) > _SAME_CENTRE:
            rows[:, 0], rows[:, 1] = _turned(rows[:, 0], rows[:, 1], self.centre, centre)
        return replace(self, data=planes[None], frequencies=None, points=None), rows[np.hypot(*rows[:, :2].T) < 1]

    def in_jansky_per_pixel(self, planes: Array) -> Array:
        if "beam" not in self.unit.lower():
            return planes
        if self.beam_area is None or self.steps is None:
            raise DataError(f"{self.path} is in {self.unit} but gives no single beam. Use an image in Jy/pixel.")
        return planes * abs(self.steps[0] * self.steps[1]) / self.beam_area

    def upright(self, cell: tuple[float, float] | None) -> tuple["SkyImage", Grid]:
        """With east to the left, north up and the reference pixel at the centre; `cell` overrides the header's."""
        if cell is None and self.steps is None:
            raise DataError(f"{self.path} gives no pixel size. Give one with cell=.")
        steps, (ny, nx) = self.steps or (-1.0, 1.0), self.data.shape[2:]
        data, pads = self.data, []
        for axis, size, reference, backwards in (
            (2, ny, self.reference[1], steps[1] < 0),
            (3, nx, self.reference[0], steps[0] > 0),
        ):
            middle = size // 2 if self.centre is None else int(np.clip(round(reference), 0, size - 1))
            if backwards:
                data, middle = np.flip(data, axis), size - 1 - middle
            after = size - 1 - middle
            pads.append((max(after - middle, 0), max(middle - after - 1, 0)))
        data = np.pad(data, [(0, 0), (0, 0), *pads])
        dx, dy = cell or (abs(steps[0]), abs(steps[1]))
        return replace(self, data=data), Grid(data.shape[2], data.shape[3], dy, dx)

    def sampled_on(self, planes: Array, grid: Grid, centre: Direction, order: int) -> Array:
        """`planes` (…, y, x) of this image at the grid's pixels: nearest for order 0, bilinear for 1."""
        if self._matches(grid, centre):
            return planes
        from scipy.ndimage import map_coordinates

        assert self.centre and self.steps
        east, north = _turned(grid.east, grid.north, centre, self.centre)
        at = np.array([north / self.steps[1] + self.reference[1], east / self.steps[0] + self.reference[0]])
        flat = planes.reshape(-1, *planes.shape[-2:])
        sampled = [map_coordinates(plane, np.round(at, 4), order=order) for plane in flat]
        return np.reshape(sampled, (*planes.shape[:-2], *grid.shape))

    def rebinned_on(self, planes: Array, grid: Grid, centre: Direction) -> Array:
        """`planes` (Stokes, y, x) in Jy/pixel on the grid, with the flux conserved."""
        if self._matches(grid, centre):
            return planes
        assert self.centre and self.steps
        split = int(np.ceil(max(abs(self.steps[0]) / grid.dx, abs(self.steps[1]) / grid.dy) - 1e-6))
        rows, columns = np.nonzero(planes.any(axis=0))
        result = np.zeros((len(planes), grid.size))
        for down, along in (np.argwhere(np.ones((split, split))) + 0.5) / split - 0.5:
            offsets = (
                (columns + along - self.reference[0]) * self.steps[0],
                (rows + down - self.reference[1]) * self.steps[1],
            )
            east, north = _turned(*offsets, self.centre, centre)
            x, y = np.rint(grid.nx // 2 - east / grid.dx), np.rint(grid.ny // 2 + north / grid.dy)
            inside = (x >= 0) & (x < grid.nx) & (y >= 0) & (y < grid.ny)
            for plane, out in zip(planes, result, strict=True):
                index = (y * grid.nx + x)[inside].astype(int)
                out += np.bincount(index, plane[rows, columns][inside], grid.size) / split**2
        return result.reshape(-1, *grid.shape).astype(np.float32)

    def _matches(self, grid: Grid, centre: Direction) -> bool:
        if self.centre is None or self.steps is None:
            if self.data.shape[2:] != grid.shape:
                raise DataError(
                    f"{self.path} has no sky coordinates and is {self.data.shape[3]} × {self.data.shape[2]} pixels, "
                    f"not {grid.nx} × {grid.ny}. Give it coordinates, or the image's size."
                )
            return True
        return (
            self.data.shape[2:] == grid.shape
            and self.reference == (grid.nx // 2, grid.ny // 2)
            and np.allclose(self.steps, (-grid.dx, grid.dy), rtol=1e-6, atol=0)
            and self.centre.frame == centre.frame
            and centre.separation(self.centre) < 1e-2 * grid.dx
        )


def _turned(east: Array, north: Array, about: Direction, onto: Direction) -> tuple[Array, Array]:
    """Direction cosines about one centre → about another. Points behind it land far outside any image."""
    east, north = np.broadcast_arrays(east, north)
    vectors = np.stack([east, north, np.sqrt(np.maximum(1 - east**2 - north**2, 0))], axis=-1)
    moved = about.to(onto.frame)
    rotation = onto.axes() @ moved.axes().T
    if about.frame != onto.frame:
        # North differs between the frames: find where a point to the north lands.
        ahead = moved.cosines_of(Direction(about.ra, about.dec + 1e-5, about.frame))
        sine, cosine = ahead[:2] / np.hypot(*ahead[:2])
        rotation = rotation @ np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])
    turned = vectors @ rotation.T
    turned[turned[..., 2] < 0] = 2
    return turned[..., 0], turned[..., 1]


def read_image(path: Path) -> SkyImage:
    if not path.exists():
        raise DataError(f"{path} does not exist. Give a FITS file or a CASA image.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _read_casa(path) if path.is_dir() else _read_fits(path)
    except (OSError, RuntimeError, KeyError, IndexError, ValueError, TypeError, StopIteration) as error:
        raise DataError(f"Cannot read {path} as a FITS or CASA image: {error}") from error


def _arranged(data: Array, frequency_axis: int | None, stokes_axis: int | None) -> Array:
    """As (channel, Stokes, y, x). One unnamed axis of up to four planes is taken as Stokes."""
    spare = [
        axis for axis in range(data.ndim - 2) if axis not in (frequency_axis, stokes_axis) and data.shape[axis] > 1
    ]
    if stokes_axis is None and len(spare) == 1 and data.shape[spare[0]] <= 4:
        stokes_axis = spare.pop()
    if spare or data.ndim < 2:
        raise ValueError("its axes are not the sky with optional Stokes and frequency")
    named = [axis for axis in (frequency_axis, stokes_axis) if axis is not None]
    sizes = [1 if axis is None else data.shape[axis] for axis in (frequency_axis, stokes_axis)]
    arranged = np.moveaxis(data, named, range(len(named))).reshape(*sizes, *data.shape[-2:])
    return np.nan_to_num(arranged.astype(np.float32), posinf=0, neginf=0)


def _read_fits(path: Path) -> SkyImage:
    from astropy.io import fits

    with fits.open(path) as hdus:
        hdu = next(hdu for hdu in hdus if hdu.is_image and hdu.data is not None)
        header, data = hdu.header, np.array(hdu.data)
        stored = None
        if POINTS in hdus and BENEATH in hdus:
            tables = (np.array(hdus[name].data.tolist(), float) for name in (POINTS, BENEATH))
            stored = {**dict(zip((POINTS, BENEATH), tables, strict=True)), CHECKSUM: hdus[POINTS].header[CHECKSUM]}
    numbers = {str(header.get(f"CTYPE{n}", "")).split("-")[0].strip(): n for n in range(1, data.ndim + 1)}

    def along(name: str) -> Array:
        n = numbers[name]
        pixels = np.arange(header[f"NAXIS{n}"]) + 1 - header.get(f"CRPIX{n}", 1)
        return header.get(f"CRVAL{n}", 1) + pixels * header.get(f"CDELT{n}", 1)

    data = _arranged(data, *(data.ndim - numbers[name] if name in numbers else None for name in ("FREQ", "STOKES")))
    stokes = [FITS_CODES.get(round(code), "?") for code in along("STOKES")] if "STOKES" in numbers else STOKES
    beam = [np.radians(header.get(key, 0)) for key in ("BMAJ", "BMIN")]
    return SkyImage(
        path, data, tuple(stokes[: data.shape[1]]), str(header.get("BUNIT", "")),
        frequencies=along("FREQ") if "FREQ" in numbers else None, beam_area=_area(*beam),
        points=_unedited(stored, data), **_fits_sky(header, numbers, data.shape),
    )  # fmt: skip


def _fits_sky(header: Any, numbers: dict[str, int], shape: tuple[int, ...]) -> dict[str, Any]:
    if not ({"CDELT1", "CD1_1"} & set(header)):
        return {}
    rotations = [header.get(key, 0) for key in ("CROTA2", "PC1_2", "PC2_1", "CD1_2", "CD2_1")]
    if any(rotations) or numbers.get("DEC") == 1:
        raise ValueError("its pixels are rotated against RA and Dec; regrid it first")
    steps = tuple(
        header.get(f"CD{n}_{n}", header.get(f"CDELT{n}", 1) * header.get(f"PC{n}_{n}", 1))
        * quantity(f"1{header.get(f'CUNIT{n}', '')}", {**ANGLE, "degree": ANGLE["deg"], "degrees": ANGLE["deg"]}, "deg")
        for n in (1, 2)
    )
    reference = header.get("CRPIX1", shape[3] // 2 + 1) - 1, header.get("CRPIX2", shape[2] // 2 + 1) - 1
    centre = None
    if {"RA", "GLON"} & set(numbers):
        system, equinox = str(header.get("RADESYS", "")).upper(), str(header.get("EQUINOX", header.get("EPOCH", "")))
        frame = "ICRS" if "ICRS" in system else "B1950" if "FK4" in system or "1950" in equinox else "J2000"
        position = np.radians([header.get("CRVAL1", 0), header.get("CRVAL2", 0)])
        centre = Direction(position[0], position[1], "GALACTIC" if "GLON" in numbers else frame)
    return {"steps": steps, "reference": reference, "centre": centre}


def _read_casa(path: Path) -> SkyImage:
    from casacore import images, tables

    with no_new_locks(path):
        image = images.image(str(path.absolute()))
        data, info = np.where(image.getmask(), 0, image.getdata()), image.info()
        records = {name.rstrip("0123456789"): record for name, record in info["coordinates"].items()}
        spectral, stokes, sky = records.get("spectral"), records.get("stokes"), records["direction"]
        axes = [None if record is None else int(record["_image_axes"][0]) for record in (spectral, stokes)]
        frequencies = None
        if axes[0] is not None:
            corners = np.outer(np.arange(data.shape[axes[0]]), np.eye(data.ndim)[axes[0]])
            frequencies = np.array([image.toworld(list(corner))[axes[0]] for corner in corners])
        del image
        with tables.table(str(path.absolute()), ack=False) as table:
            stored = table.getkeywords()
    data = _arranged(data, *axes)
    scales = [quantity(f"1{unit}", ANGLE) for unit in sky["units"]]
    centre = Direction(sky["crval"][0] * scales[0], sky["crval"][1] * scales[1], sky["system"])
    beam = info["imageinfo"].get("restoringbeam")
    return SkyImage(
        path, data, tuple(stokes["stokes"] if stokes else STOKES[: data.shape[1]]), info["unit"],
        centre, tuple(sky["crpix"]), tuple(sky["cdelt"] * scales),
        frequencies, _area(*(quantity(beam[axis], ANGLE) for axis in ("major", "minor"))) if beam else None,
        _unedited(stored, data),
    )  # fmt: skip


def _unedited(stored: dict[str, Any] | None, data: Array) -> ModelPoints | None:
    """An image that has been changed since it was written is only its pixels."""
    if not stored or CHECKSUM not in stored or stored[CHECKSUM] != checksum(data):
        return None
    planes = data.shape[1]
    points, beneath = np.reshape(stored[POINTS], (-1, 6 + planes)), np.reshape(stored[BENEATH], (-1, 3 + planes))
    return ModelPoints(points, beneath, stored[CHECKSUM])


def _area(major: float, minor: float) -> float | None:
    return np.pi * major * minor / (4 * np.log(2)) or None
