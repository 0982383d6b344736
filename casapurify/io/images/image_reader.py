"""Reading FITS and CASA images, by the FITS WCS papers."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from casacore import images, tables

from casapurify.core.arrays import Array
from casapurify.core.doppler import frame_of_system, frequency_at
from casapurify.core.grid import LIGHT_SPEED
from casapurify.core.units import ANGLE, ARCSEC, FREQUENCY, quantity
from casapurify.data.stokes import FITS_CODES, STOKES
from casapurify.errors import DataError
from casapurify.io.images.model_points import BENEATH, CHECKSUM, POINTS, ModelPoints, checksum
from casapurify.io.images.placement import Placement
from casapurify.io.images.sky_image import SkyImage
from casapurify.io.tables import no_new_locks

_HEADER_ANGLES = {**ANGLE, "degree": ANGLE["deg"], "degrees": ANGLE["deg"]}
# For each FITS axis of velocity: its convention, and its unit in m/s.
_VELOCITY_AXES = {
    "VRAD": ("radio", 1.0),
    "VOPT": ("optical", 1.0),
    "ZOPT": ("optical", LIGHT_SPEED),
    "VELO": ("relativistic", 1.0),
    "BETA": ("relativistic", LIGHT_SPEED),
}


def read_image(path: Path, blank: float = 0.0) -> SkyImage:
    """Read a FITS file, or a CASA image if the path is a folder. Pixels with no value get that of `blank`."""
    if not path.exists():
        raise DataError(f"{path} does not exist. Give a FITS file or a CASA image.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # astropy reports each small thing that it mends in a header.
            image = _read_casa(path) if path.is_dir() else _read_fits(path)
            image.data[~np.isfinite(image.data)] = blank
            if image.placement is None:
                return image
            return replace(image, steps=_pixel_steps(image.placement, *image.middle))
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, StopIteration) as error:
        raise DataError(f"Cannot read {path} as a FITS or CASA image: {' '.join(str(error).split())}") from error


def _pixel_steps(placement: Placement, x: int, y: int) -> tuple[float, float]:
    """Return the width and height in radians of a rectangle with a pixel's area, signed by the sense of its axes."""
    jacobian = placement.jacobian(x, y)
    stated = np.radians(placement.wcs.pixel_scale_matrix.diagonal())
    # The Jacobian's differences are rounded, badly so for VLBI's cells, so the header's steps are used if they agree.
    if np.allclose(jacobian, np.diag(stated), rtol=0, atol=1e-4 * abs(stated[1]) + 5e-15):
        return float(stated[0]), float(stated[1])
    height = float(np.copysign(np.linalg.norm(jacobian[1]), jacobian[1, 1]))
    width = float(np.linalg.det(jacobian)) / height
    if not 0 < abs(width) < 1:
        raise ValueError("its central pixel is not on the sky")
    return width, height


def _arranged(data: Array, sky_axes: list[int], frequency_axis: int | None, stokes_axis: int | None) -> Array:
    """Return the data as (channel, Stokes, y, x), in a new array. `sky_axes` are those of y and x.

    One unnamed axis of up to four planes is taken as Stokes.
    """
    known = (*sky_axes, frequency_axis, stokes_axis)
    unnamed = [axis for axis in range(data.ndim) if axis not in known and data.shape[axis] > 1]
    if stokes_axis is None and len(unnamed) == 1 and data.shape[unnamed[0]] <= 4:
        stokes_axis = unnamed.pop()
    if unnamed or data.ndim < 2:
        raise ValueError("its axes are not the sky with optional Stokes and frequency")
    axes = [frequency_axis, stokes_axis, *sky_axes]
    shape = [1 if axis is None else data.shape[axis] for axis in axes]
    present = [axis for axis in axes if axis is not None]
    arranged = np.moveaxis(data, present, range(len(present))).reshape(shape)
    return arranged.astype(np.float32)


def _read_fits(path: Path) -> SkyImage:
    from astropy.wcs import WCS  # It is slow to import.

    with fits.open(path) as hdus:
        hdu = next(hdu for hdu in hdus if hdu.is_image and hdu.data is not None)
        header = _mended(hdu.header)
        data = np.array(hdu.data)
        point_tables = _fits_point_tables(hdus)
        beams = _fits_beam_table(hdus)
    wcs = WCS(header)
    wcs.wcs.set()

    # FITS numbers the axes from one, and from the last of numpy's.
    ndim = data.ndim
    x_number, y_number = sorted([wcs.wcs.lng + 1, wcs.wcs.lat + 1]) if wcs.has_celestial else (1, 2)
    stokes_number = next((number for number in range(1, ndim + 1) if header.get(f"CTYPE{number}") == "STOKES"), None)
    data = _arranged(
        data,
        sky_axes=[ndim - y_number, ndim - x_number],
        frequency_axis=ndim - 1 - wcs.wcs.spec if 0 <= wcs.wcs.spec < ndim else None,
        stokes_axis=ndim - stokes_number if stokes_number else None,
    )
    channel_count, stokes_count = data.shape[:2]

    stokes = tuple(STOKES[:stokes_count])
    if stokes_number:
        [codes] = wcs.sub([stokes_number]).wcs_pix2world(np.arange(stokes_count), 0)
        stokes = tuple(FITS_CODES.get(round(code), "?") for code in codes)
    if beams is None and header.get("BMAJ", 0) > 0:
        beam = np.radians([header["BMAJ"], header.get("BMIN", header["BMAJ"]), header.get("BPA", 0)])
        beams = np.tile(beam, (channel_count, 1))
    steps = None
    if _has_steps(header) and not wcs.has_celestial:
        sizes = [quantity(f"1{header.get(key, '')}", _HEADER_ANGLES, default="deg") for key in ("CUNIT1", "CUNIT2")]
        steps = tuple(wcs.sub(2).pixel_scale_matrix.diagonal() * sizes)
    return SkyImage(
        path=path,
        data=data,
        stokes=stokes,
        unit=str(header.get("BUNIT", "")),
        placement=Placement.of_fits(wcs.sub([x_number, y_number])) if wcs.has_celestial else None,
        steps=steps,
        frequencies=_fits_frequencies(wcs, channel_count),
        frequency_frame=frame_of_system(wcs.wcs.specsys),
        beams=beams,
        points=_model_points(point_tables, data),
        target=str(header.get("OBJECT", "")),
        rest_frequency=wcs.wcs.restfrq or None,
    )


def _fits_point_tables(hdus: fits.HDUList) -> dict[str, Any]:
    """Read the tables of a model's points, under the names that they have as a CASA image's keywords."""
    if POINTS not in hdus or BENEATH not in hdus:
        return {}
    return {
        POINTS: np.array(hdus[POINTS].data.tolist(), float),
        BENEATH: np.array(hdus[BENEATH].data.tolist(), float),
        CHECKSUM: hdus[POINTS].header[CHECKSUM],
    }


def _fits_beam_table(hdus: fits.HDUList) -> Array | None:
    """Read CASA's table of a beam for each channel as (channel, 3) in radians, for the first Stokes parameter."""
    if "BEAMS" not in hdus:
        return None
    table = hdus["BEAMS"].data
    rows = table[table["POL"] == 0]
    return np.column_stack([rows["BMAJ"], rows["BMIN"], rows["BPA"]]) * np.array([ARCSEC, ARCSEC, np.pi / 180])


def _has_steps(header: fits.Header) -> bool:
    return "CDELT1" in header or "CD1_1" in header


def _mended(header: fits.Header) -> fits.Header:
    """Return a copy with what common writers leave out, where the standard's default would mean something else."""
    header = header.copy()
    for number in range(1, header["NAXIS"] + 1):
        kind = str(header.get(f"CTYPE{number}", "")).strip().rstrip("-")
        if kind.split("-")[0] in ("RA", "DEC", "GLON", "GLAT"):
            if not _has_steps(header):
                kind = ""  # Without a pixel size, the axis places nothing on the sky.
            elif "-" not in kind:
                kind = f"{kind:-<5}SIN"
            header[f"CTYPE{number}"] = kind
            header.setdefault(f"CRPIX{number}", header[f"NAXIS{number}"] // 2 + 1)
        elif kind:
            if kind == "VELOCITY":  # GILDAS's name for a radio velocity.
                header[f"CTYPE{number}"] = "VRAD"
            header.setdefault(f"CRPIX{number}", 1)
            header.setdefault(f"CRVAL{number}", 1)
    for key in ("EQUINOX", "EPOCH"):
        if isinstance(header.get(key), str):
            header[key] = float(header[key].strip().lstrip("JB"))
    if not any(key in header for key in ("RADESYS", "RADECSYS", "EQUINOX", "EPOCH")):
        header["EQUINOX"] = 2000.0
    return header


def _fits_frequencies(wcs: Any, count: int) -> Array | None:
    """Return the channels' frequencies in Hz, from an axis of frequency, wavelength or velocity."""
    if wcs.wcs.spec < 0:
        return None
    axis = wcs.sub([wcs.wcs.spec + 1])
    kind = axis.wcs.ctype[0][:4]
    [values] = axis.wcs_pix2world(np.arange(count), 0)
    if kind not in _VELOCITY_AXES:
        return np.asarray((values * axis.wcs.cunit[0]).to_value("Hz", units.spectral()))
    if axis.wcs.restfrq:
        rest = axis.wcs.restfrq
    elif axis.wcs.restwav:
        rest = LIGHT_SPEED / axis.wcs.restwav
    elif count == 1:
        return None
    else:
        raise ValueError(f"its axis {kind} needs a rest frequency, RESTFRQ")
    convention, unit = _VELOCITY_AXES[kind]
    return np.array([frequency_at(velocity, rest, convention) for velocity in values * unit])


def _read_casa(path: Path) -> SkyImage:
    with no_new_locks(path):
        image = images.image(str(path.absolute()))
        data = np.where(image.getmask(), np.nan, image.getdata())
        info = image.info()
        coordinates = {name.rstrip("0123456789"): record for name, record in info["coordinates"].items()}
        direction = coordinates["direction"]
        spectral = coordinates.get("spectral", {})
        stokes = coordinates.get("stokes", {})
        frequency_axis = _casa_axis(spectral, data.ndim)
        frequencies = None
        if frequency_axis is not None:
            pixels = np.zeros((data.shape[frequency_axis], data.ndim))
            pixels[:, frequency_axis] = np.arange(len(pixels))
            frequencies = np.array([image.toworld(list(pixel))[frequency_axis] for pixel in pixels])
            frequencies *= quantity(f"1{spectral['unit']}", FREQUENCY)
        del image  # It has no other way to be closed.
        with tables.table(str(path.absolute()), ack=False) as table:
            keywords = table.getkeywords()

    # The stored map of the axes counts them from the last of numpy's.
    direction_key = next(name for name in keywords["coords"] if name.startswith("direction"))
    x_number, y_number = keywords["coords"][direction_key.replace("direction", "pixelmap")]
    data = _arranged(
        data,
        sky_axes=[data.ndim - 1 - int(y_number), data.ndim - 1 - int(x_number)],
        frequency_axis=frequency_axis,
        stokes_axis=_casa_axis(stokes, data.ndim),
    )
    return SkyImage(
        path=path,
        data=data,
        stokes=tuple(stokes["stokes"] if stokes else STOKES[: data.shape[1]]),
        unit=info["unit"],
        placement=Placement.of_casa(direction),
        frequencies=frequencies,
        frequency_frame=spectral.get("conversion", spectral)["system"] if spectral else None,
        beams=_casa_beams(info["imageinfo"], len(data)),
        points=_model_points(keywords, data),
        target=info["imageinfo"].get("objectname", ""),
        rest_frequency=spectral.get("restfreq") or None,
    )


def _casa_axis(coordinate: dict[str, Any], ndim: int) -> int | None:
    """Return the axis of the data that a coordinate runs along, if it has one."""
    if not coordinate:
        return None
    axis = int(coordinate["_image_axes"][0])
    return axis if 0 <= axis < ndim else None


def _casa_beams(info: dict[str, Any], channel_count: int) -> Array | None:
    if info.get("restoringbeam"):
        beams = [info["restoringbeam"]] * channel_count
    elif info.get("perplanebeams"):
        beams = [info["perplanebeams"][f"*{channel}"] for channel in range(channel_count)]
    else:
        return None
    return np.array([[quantity(beam[key], ANGLE) for key in ("major", "minor", "positionangle")] for beam in beams])


def _model_points(stored: dict[str, Any], data: Array) -> ModelPoints | None:
    """Return the points that were stored with a model image, unless its pixels have been edited since."""
    if CHECKSUM not in stored or stored[CHECKSUM] != checksum(data):
        return None
    stokes_count = data.shape[1]
    points = np.reshape(stored[POINTS], (-1, 6 + stokes_count))
    pixels_without_points = np.reshape(stored[BENEATH], (-1, 3 + stokes_count))
    return ModelPoints(points, pixels_without_points, stored[CHECKSUM])
