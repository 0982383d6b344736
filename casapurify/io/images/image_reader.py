"""Reading FITS and CASA images, by the FITS WCS papers."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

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

_DEGREES = {**ANGLE, "degree": ANGLE["deg"], "degrees": ANGLE["deg"]}


def read_image(path: Path) -> SkyImage:
    if not path.exists():
        raise DataError(f"{path} does not exist. Give a FITS file or a CASA image.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            image = _read_casa(path) if path.is_dir() else _read_fits(path)
            return replace(image, steps=_steps(image.placement, *image.middle)) if image.placement else image
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, StopIteration) as error:
        raise DataError(f"Cannot read {path} as a FITS or CASA image: {' '.join(str(error).split())}") from error


def _steps(placement: Placement, x: int, y: int) -> tuple[float, float]:
    """Of the rectangle with a pixel's area, and with the sense of its axes."""
    jacobian, stated = placement.jacobian(x, y), np.radians(placement.wcs.pixel_scale_matrix.diagonal())
    # Differences are rounded, badly so for VLBI's cells.
    if np.allclose(jacobian, np.diag(stated), rtol=0, atol=1e-4 * abs(stated[1]) + 5e-15):
        return float(stated[0]), float(stated[1])
    height = float(np.copysign(np.linalg.norm(jacobian[1]), jacobian[1, 1]))
    width = float(np.linalg.det(jacobian)) / height
    if not 0 < abs(width) < 1:
        raise ValueError("its central pixel is not on the sky")
    return width, height


def _arranged(data: Array, sky_axes: list[int], frequency_axis: int | None, stokes_axis: int | None) -> Array:
    """As (channel, Stokes, y, x). One unnamed axis of up to four planes is taken as Stokes."""
    spare = [
        axis
        for axis in range(data.ndim)
        if axis not in (*sky_axes, frequency_axis, stokes_axis) and data.shape[axis] > 1
    ]
    if stokes_axis is None and len(spare) == 1 and data.shape[spare[0]] <= 4:
        stokes_axis = spare.pop()
    if spare or data.ndim < 2:
        raise ValueError("its axes are not the sky with optional Stokes and frequency")
    axes = [frequency_axis, stokes_axis, *sky_axes]
    named = [axis for axis in axes if axis is not None]
    arranged = np.moveaxis(data, named, range(len(named))).reshape(
        [1 if axis is None else data.shape[axis] for axis in axes]
    )
    return np.nan_to_num(arranged.astype(np.float32), posinf=0, neginf=0)


def _read_fits(path: Path) -> SkyImage:
    from astropy.io import fits
    from astropy.wcs import WCS

    with fits.open(path) as hdus:
        hdu = next(hdu for hdu in hdus if hdu.is_image and hdu.data is not None)
        header, data = _mended(hdu.header.copy()), np.array(hdu.data)
        stored, beams = None, None
        if POINTS in hdus and BENEATH in hdus:
            tables = (np.array(hdus[name].data.tolist(), float) for name in (POINTS, BENEATH))
            stored = {**dict(zip((POINTS, BENEATH), tables, strict=True)), CHECKSUM: hdus[POINTS].header[CHECKSUM]}
        if "BEAMS" in hdus:
            rows = hdus["BEAMS"].data[hdus["BEAMS"].data["POL"] == 0]
            beams = np.transpose([rows[key] for key in ("BMAJ", "BMIN", "BPA")]) * np.array(
                [ARCSEC, ARCSEC, np.pi / 180]
            )
    wcs = WCS(header)
    wcs.wcs.set()
    numbers = sorted([wcs.wcs.lng + 1, wcs.wcs.lat + 1]) if wcs.has_celestial else [1, 2]
    spectral = wcs.wcs.spec + 1 if 0 <= wcs.wcs.spec < data.ndim else None
    stokes = next((n for n in range(1, data.ndim + 1) if header.get(f"CTYPE{n}") == "STOKES"), None)
    axes = [None if n is None else data.ndim - n for n in (spectral, stokes)]
    data = _arranged(data, [data.ndim - n for n in numbers[::-1]], *axes)
    names: Any = STOKES
    if stokes:
        codes = wcs.sub([stokes]).wcs_pix2world(np.arange(data.shape[1]), 0)[0]
        names = [FITS_CODES.get(round(code), "?") for code in codes]
    if beams is None and header.get("BMAJ", 0) > 0:
        beams = np.tile(
            np.radians([header["BMAJ"], header.get("BMIN", header["BMAJ"]), header.get("BPA", 0)]), (len(data), 1)
        )
    steps = None
    if {"CDELT1", "CD1_1"} & set(header) and not wcs.has_celestial:
        sizes = [quantity(f"1{header.get(f'CUNIT{n}', '')}", _DEGREES, "deg") for n in (1, 2)]
        steps = tuple(wcs.sub(2).pixel_scale_matrix.diagonal() * sizes)
    return SkyImage(
        path, data, tuple(names[: data.shape[1]]), str(header.get("BUNIT", "")),
        Placement.of_fits(wcs.sub(numbers)) if wcs.has_celestial else None, steps,
        _fits_frequencies(wcs, len(data)), frame_of_system(wcs.wcs.specsys), beams, _unedited(stored, data),
    )  # fmt: skip


def _mended(header: Any) -> Any:
    """With what common writers leave out, and the standard would give another meaning."""
    has_steps = bool({"CDELT1", "CD1_1"} & set(header))
    for n in range(1, header["NAXIS"] + 1):
        kind = str(header.get(f"CTYPE{n}", "")).strip().rstrip("-")
        if kind.split("-")[0] in ("RA", "DEC", "GLON", "GLAT"):
            header[f"CTYPE{n}"] = "" if not has_steps else kind if "-" in kind else f"{kind:-<5}SIN"
            header.setdefault(f"CRPIX{n}", header[f"NAXIS{n}"] // 2 + 1)
        elif kind:
            header.setdefault(f"CRPIX{n}", 1)
            header.setdefault(f"CRVAL{n}", 1)
    for key in ("EQUINOX", "EPOCH"):
        if isinstance(header.get(key), str):
            header[key] = float(header[key].strip().lstrip("JB"))
    if not {"RADESYS", "RADECSYS", "EQUINOX", "EPOCH"} & set(header):
        header["EQUINOX"] = 2000.0
    return header


def _fits_frequencies(wcs: Any, count: int) -> Array | None:
    if wcs.wcs.spec < 0:
        return None
    from astropy import units

    axis = wcs.sub([wcs.wcs.spec + 1])
    kind, values = axis.wcs.ctype[0][:4], axis.wcs_pix2world(np.arange(count), 0)[0] * axis.wcs.cunit[0]
    if kind not in ("VRAD", "VOPT", "VELO", "ZOPT", "BETA"):
        return np.asarray(values.to_value("Hz", units.spectral()))
    rest = axis.wcs.restfrq or (axis.wcs.restwav and (axis.wcs.restwav * units.m).to_value("Hz", units.spectral()))
    if not rest:
        if count == 1:
            return None
        raise ValueError(f"its axis {kind} needs a rest frequency, RESTFRQ")
    speeds = values.value * (LIGHT_SPEED if kind in ("ZOPT", "BETA") else 1)
    convention = {"VRAD": "radio", "VOPT": "optical", "ZOPT": "optical"}.get(kind, "relativistic")
    return np.array([frequency_at(speed, rest, convention) for speed in speeds])


def _read_casa(path: Path) -> SkyImage:
    from casacore import images, tables

    with no_new_locks(path):
        image = images.image(str(path.absolute()))
        data, info = np.where(image.getmask(), 0, image.getdata()), image.info()
        records = {name.rstrip("0123456789"): record for name, record in info["coordinates"].items()}
        spectral, stokes, sky = records.get("spectral"), records.get("stokes"), records["direction"]
        axes = [
            None if own is None or not 0 <= own["_image_axes"][0] < data.ndim else int(own["_image_axes"][0])
            for own in (spectral, stokes)
        ]
        frequencies = None
        if spectral and axes[0] is not None:
            corners = np.outer(np.arange(data.shape[axes[0]]), np.eye(data.ndim)[axes[0]])
            frequencies = np.array([image.toworld(list(corner))[axes[0]] for corner in corners])
            frequencies *= quantity(f"1{spectral['unit']}", FREQUENCY)
        del image
        with tables.table(str(path.absolute()), ack=False) as table:
            stored = table.getkeywords()
    number = next(name for name in stored["coords"] if name.startswith("direction")).removeprefix("direction")
    data = _arranged(data, [data.ndim - 1 - int(axis) for axis in stored["coords"][f"pixelmap{number}"][::-1]], *axes)
    single, many = (info["imageinfo"].get(key) for key in ("restoringbeam", "perplanebeams"))
    beams = [single or many[f"*{index}"] for index in range(len(data))] if single or many else []
    shapes = np.array([[quantity(beam[key], ANGLE) for key in ("major", "minor", "positionangle")] for beam in beams])
    return SkyImage(
        path, data, tuple(stokes["stokes"] if stokes else STOKES[: data.shape[1]]), info["unit"],
        Placement.of_casa(sky),
        None, frequencies, spectral and spectral.get("conversion", spectral)["system"], shapes if beams else None,
        _unedited(stored, data),
    )  # fmt: skip


def _unedited(stored: dict[str, Any] | None, data: Array) -> ModelPoints | None:
    """An image that has been changed since it was written is only its pixels."""
    if not stored or CHECKSUM not in stored or stored[CHECKSUM] != checksum(data):
        return None
    planes = data.shape[1]
    points, beneath = np.reshape(stored[POINTS], (-1, 6 + planes)), np.reshape(stored[BENEATH], (-1, 3 + planes))
    return ModelPoints(points, beneath, stored[CHECKSUM])
