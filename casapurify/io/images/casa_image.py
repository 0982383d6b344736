"""Writing CASA images."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from casacore import images, tables

from casapurify.io.images.cube import Cube
from casapurify.io.images.model_points import BENEATH, CHECKSUM, POINTS
from casapurify.io.observations.syntax import MJD_EPOCH

# The side of the tiles that casacore stores. Pixels are written one row of tiles at a time.
_TILE = 256
# casacore's codes for the conventions of velocity.
_VELOCITY_CODES = {"radio": 0, "optical": 1, "relativistic": 3}


def write_casa_image(path: Path, cube: Cube) -> None:
    coordinates = images.coordinates.coordinatesystem(_coordinates(cube))
    has_blanks = not all(np.isfinite(planes).all() for planes in cube.data)
    mask_options = {"maskname": "mask0"} if has_blanks else {}
    image = images.image(
        str(path),
        shape=cube.data.shape,
        coordsys=coordinates,
        tileshape=(1, 1, *np.minimum(cube.grid.shape, _TILE).tolist()),
        **mask_options,
    )
    for channel, planes in enumerate(cube.data):
        for top in range(0, cube.grid.ny, _TILE):
            rows = planes[None, :, top : top + _TILE]
            corner = (channel, 0, top, 0)
            image.putdata(np.ascontiguousarray(rows, np.float32), corner)
            if has_blanks:
                image.putmask(~np.isfinite(rows), corner)
    # Tables that are opened before the image closes share its buffers, so they are written to disk only once.
    with _opened(path) as table, _opened(path / "logtable") as log:
        del image  # Closes it: python-casacore has no other way.
        table.putkeywords(_keywords(cube))
        _write_history(log, cube.history)


def _opened(path: Path) -> Any:
    return tables.table(str(path), readonly=False, ack=False)


def _keywords(cube: Cube) -> dict[str, Any]:
    info: dict[str, Any] = {"imagetype": "Intensity", "objectname": cube.observation.target}
    if len(set(cube.beams)) == 1:
        info["restoringbeam"] = cube.beams[0].record()
    elif cube.beams:
        planes = [beam.record() for _ in cube.stokes for beam in cube.beams]
        info["perplanebeams"] = {
            # Readers other than casacore's know no 64-bit keywords.
            "nChannels": np.int32(len(cube.beams)),
            "nStokes": np.int32(len(cube.stokes)),
            **{f"*{index}": beam for index, beam in enumerate(planes)},
        }
    keywords: dict[str, Any] = {"units": cube.unit, "imageinfo": info}
    if cube.points:
        keywords[POINTS] = cube.points.points.ravel()
        keywords[BENEATH] = cube.points.beneath.ravel()
        keywords[CHECKSUM] = np.int32(cube.points.checksum)
    return keywords


def _write_history(log: Any, history: Sequence[str]) -> None:
    count = len(history)
    if count:
        log.addrows(count)
        log.putcol("TIME", np.full(count, (datetime.now(UTC).replace(tzinfo=None) - MJD_EPOCH).total_seconds()))
        log.putcol("PRIORITY", ["INFO"] * count)
        log.putcol("LOCATION", ["casapurify"] * count)
        log.putcol("MESSAGE", list(history))


def _coordinates(cube: Cube) -> dict[str, Any]:
    """The record of a casacore coordinate system: direction, Stokes, frequency."""
    observation = cube.observation
    grid = cube.grid
    spectrum = cube.spectrum
    centre = observation.centre
    pointing = observation.pointing
    record: dict[str, Any] = {
        "telescope": observation.telescope or "UNKNOWN",
        "observer": "",
        "obsdate": {"type": "epoch", "refer": "UTC", "m0": {"value": observation.start / 86400, "unit": "d"}},
        "pointingcenter": {"value": np.array([pointing.ra, pointing.dec]), "initial": False},
        "direction0": {
            "system": centre.frame,
            "projection": "SIN",
            "projection_parameters": np.zeros(2),
            "crval": np.array([centre.ra % (2 * np.pi), centre.dec]),
            "crpix": np.array([grid.nx // 2, grid.ny // 2], float),
            "cdelt": np.array([-grid.dx, grid.dy]),
            "pc": np.eye(2),
            "axes": ["Right Ascension", "Declination"],
            "units": ["rad", "rad"],
            "conversionSystem": centre.frame,
            "longpole": 180.0,
            "latpole": float(np.degrees(centre.dec)),
        },
        "stokes1": {
            "axes": ["Stokes"],
            "stokes": list(cube.stokes),
            "crval": np.array([1.0]),
            "crpix": np.array([0.0]),
            "cdelt": np.array([1.0]),
            "pc": np.eye(1),
        },
        "spectral2": {
            "version": 2,
            "system": observation.frequency_frame,
            "restfreq": cube.rest_frequency,
            "restfreqs": np.array([cube.rest_frequency]),
            "velType": _VELOCITY_CODES[spectrum.veltype],
            "nativeType": 0,
            "velUnit": "km/s",
            "waveUnit": "mm",
            "formatUnit": "",
            "wcs": {"crval": spectrum.first, "crpix": 0.0, "cdelt": spectrum.step, "pc": 1.0, "ctype": "FREQ"},
            "unit": "Hz",
            "name": "Frequency",
        },
    }
    image_axes = {"direction0": [0, 1], "stokes1": [2], "spectral2": [3]}
    for index, (name, axes) in enumerate(image_axes.items()):
        for kind in ("world", "pixel"):
            record[f"{kind}map{index}"] = np.array(axes, np.int32)
            record[f"{kind}replace{index}"] = np.zeros(len(axes))
        # python-casacore wants these two, which casacore itself does not read. It counts the axes in reverse.
        record[name].update(_image_axes=3 - np.array(axes, np.int32), _axes_sizes=np.ones(len(axes), int))
    return record
