"""Writing FITS images."""

from datetime import timedelta
from pathlib import Path
from typing import BinaryIO

import numpy as np

from casapurify.core.direction import FITS_FRAMES
from casapurify.core.doppler import FITS_SYSTEMS
from casapurify.core.units import ARCSEC
from casapurify.core.version import VERSION
from casapurify.data.visibilities import Observation
from casapurify.io.images.cube import Cube
from casapurify.io.images.fits_header import BLOCK, Header, encoded
from casapurify.io.images.fits_table import write_table
from casapurify.io.images.model_points import BENEATH, CHECKSUM, POINTS, ModelPoints
from casapurify.io.observations.syntax import MJD_EPOCH

# FITS has no codes for the derived maps; the last three are the ones that CASA uses.
_STOKES_CODES = {"I": 1, "Q": 2, "U": 3, "V": 4, "Plinear": 129, "PFlinear": 6, "Pangle": 7}
_ROWS_AT_ONCE = 128


def write_fits_image(path: Path, cube: Cube) -> None:
    header = _header(cube)
    if len(set(cube.beams)) == 1:
        beam = cube.beams[0]
        header.update(BMAJ=np.degrees(beam.major), BMIN=np.degrees(beam.minor), BPA=np.degrees(beam.angle))
    elif cube.beams:
        header["CASAMBM"] = True, "a beam for each plane is in the table BEAMS"
    sizes = {f"NAXIS{number}": size for number, size in enumerate(cube.data.shape[::-1], start=1)}
    with path.open("wb") as file:
        file.write(
            encoded({"SIMPLE": True, "BITPIX": -32, "NAXIS": 4, **sizes, "EXTEND": True, **header}, cube.history)
        )
        # A channel at a time, as a cube may not fit in memory.
        for planes in cube.data:
            for plane in planes:
                for start in range(0, len(plane), _ROWS_AT_ONCE):
                    file.write(np.ascontiguousarray(plane[start : start + _ROWS_AT_ONCE], ">f4").data)
        file.write(bytes(-file.tell() % BLOCK))
        if "CASAMBM" in header:
            _write_beams(file, cube)
        if cube.points:
            _write_points(file, cube.points, list(cube.stokes))


def _header(cube: Cube) -> Header:
    observation, grid, centre = cube.observation, cube.grid, cube.observation.centre
    codes = [_STOKES_CODES[name] for name in cube.stokes]
    axes = (
        ("RA---SIN", np.degrees(centre.ra) % 360, -np.degrees(grid.dx), grid.nx // 2 + 1, "deg"),
        ("DEC--SIN", np.degrees(centre.dec), np.degrees(grid.dy), grid.ny // 2 + 1, "deg"),
        ("STOKES", codes[0], codes[1] - codes[0] if codes[1:] else 1, 1, ""),
        (
            cube.spectrum.kind,
            cube.spectrum.first,
            cube.spectrum.step,
            1,
            "Hz" if cube.spectrum.kind == "FREQ" else "rad/m^2",
        ),
    )
    header: Header = {"BUNIT": cube.unit}
    for number, (kind, value, step, pixel, unit) in enumerate(axes, start=1):
        header[f"CTYPE{number}"] = kind
        header.update({f"CRVAL{number}": float(value), f"CDELT{number}": float(step), f"CRPIX{number}": float(pixel)})
        header[f"CUNIT{number}"] = unit
    if cube.spectrum.kind == "FREQ":
        header["SPECSYS"], header["RESTFRQ"] = FITS_SYSTEMS[observation.frequency_frame], cube.rest_frequency
    # At a pole the default is 0, which turns the sky about.
    header["LONPOLE"] = 180.0
    header["OBSRA"], header["OBSDEC"] = np.degrees(observation.pointing.ra) % 360, np.degrees(observation.pointing.dec)
    describe_observation(header, observation)
    return header


def describe_observation(header: Header, observation: Observation) -> None:
    header["RADESYS"], equinox = FITS_FRAMES[observation.centre.frame]
    if np.isfinite(equinox):
        header["EQUINOX"] = equinox
    header["TIMESYS"] = "UTC"
    start = round(observation.start, 3)
    header["DATE-OBS"] = (MJD_EPOCH + timedelta(seconds=start)).isoformat(timespec="milliseconds")
    header["MJD-OBS"] = start / 86400
    header["OBJECT"] = observation.target
    header["TELESCOP"] = observation.telescope
    header["ORIGIN"] = f"casapurify {VERSION}"


def _write_points(file: BinaryIO, points: ModelPoints, stokes: list[str]) -> None:
    drawn_in: Header = {CHECKSUM: (points.checksum, "of the image that these points are drawn in")}
    for name, columns, rows, more in (
        (POINTS, ["CHAN", "L", "M", "SPREAD_LL", "SPREAD_LM", "SPREAD_MM"], points.points, drawn_in),
        (BENEATH, ["CHAN", "Y", "X"], points.beneath, {}),
    ):
        write_table(file, name, dict(zip(columns + stokes, rows.T.astype(float), strict=True)), more)


def _write_beams(file: BinaryIO, cube: Cube) -> None:
    sizes = [(beam.major / ARCSEC, beam.minor / ARCSEC, np.degrees(beam.angle)) for beam in cube.beams]
    planes, channels = np.indices((len(cube.stokes), len(sizes))).reshape(2, -1)
    columns = dict(zip(("BMAJ", "BMIN", "BPA"), np.array(sizes, np.float32)[channels].T, strict=True))
    more: Header = {"TUNIT1": "arcsec", "TUNIT2": "arcsec", "TUNIT3": "deg"}
    more.update(EXTVER=1, NCHAN=len(sizes), NPOL=len(cube.stokes))
    write_table(file, "BEAMS", {**columns, "CHAN": channels, "POL": planes}, more)
