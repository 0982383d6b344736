"""Writing FITS images."""

from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from casapurify.core.arrays import Array
from casapurify.core.direction import FITS_FRAMES
from casapurify.core.doppler import FITS_SYSTEMS
from casapurify.core.units import ARCSEC
from casapurify.core.version import VERSION
from casapurify.data.visibilities import Observation
from casapurify.io.images.cube import Cube
from casapurify.io.images.model_points import BENEATH, CHECKSUM, POINTS, ModelPoints
from casapurify.io.observations.syntax import MJD_EPOCH

# FITS has no codes for the derived maps; the last three are the ones that CASA uses.
_STOKES_CODES = {"I": 1, "Q": 2, "U": 3, "V": 4, "Plinear": 129, "PFlinear": 6, "Pangle": 7}
# FITS is big-endian, so pixels are copied as they are written. Strips keep that copy small.
_ROWS_AT_ONCE = 256
# The characters of text that fit on one HISTORY card.
_HISTORY_WIDTH = 72

Cards = list[tuple[Any, ...]]
"""Each is a keyword, a value and perhaps a comment."""


def write_fits_image(path: Path, cube: Cube) -> None:
    """The pixels go out a channel at a time, since a cube may not fit in memory. Tables follow them."""
    # astropy appends to a file that exists, and takes a Path for its last part alone.
    path.unlink(missing_ok=True)
    with fits.StreamingHDU(str(path), _image_header(cube)) as stream:
        for planes in cube.data:
            for plane in planes:
                for start in range(0, len(plane), _ROWS_AT_ONCE):
                    stream.write(np.ascontiguousarray(plane[start : start + _ROWS_AT_ONCE], ">f4"))
    tables = []
    if _has_several_beams(cube):
        tables.append(_beam_table(cube))
    if cube.points:
        tables += _point_tables(cube.points, list(cube.stokes))
    if tables:
        with fits.open(path, mode="append") as hdus:
            for table in tables:
                hdus.append(table)


def observation_cards(observation: Observation) -> Cards:
    """The frame, the date, the target and the telescope."""
    system, equinox = FITS_FRAMES[observation.centre.frame]
    start = round(observation.start, 3)
    cards: Cards = [("RADESYS", system)]
    if np.isfinite(equinox):
        cards.append(("EQUINOX", equinox))
    return [
        *cards,
        ("TIMESYS", "UTC"),
        ("DATE-OBS", (MJD_EPOCH + timedelta(seconds=start)).isoformat(timespec="milliseconds")),
        ("MJD-OBS", start / 86400),
        ("OBJECT", _printable(observation.target)),
        ("TELESCOP", _printable(observation.telescope)),
        ("ORIGIN", f"casapurify {VERSION}"),
    ]


def _image_header(cube: Cube) -> fits.Header:
    sizes = [(f"NAXIS{number}", size) for number, size in enumerate(reversed(cube.data.shape), start=1)]
    return fits.Header(
        [
            ("SIMPLE", True),
            ("BITPIX", -32),
            ("NAXIS", 4),
            *sizes,
            ("EXTEND", True),
            ("BUNIT", cube.unit),
            *_coordinate_cards(cube),
            *observation_cards(cube.observation),
            *_beam_cards(cube),
            *cube.cards,
            *_history_cards(cube),
        ]
    )


def _coordinate_cards(cube: Cube) -> Cards:
    grid = cube.grid
    spectrum = cube.spectrum
    centre = cube.observation.centre
    pointing = cube.observation.pointing
    codes = [_STOKES_CODES[name] for name in cube.stokes]
    stokes_step = codes[1] - codes[0] if len(codes) > 1 else 1
    is_frequency = spectrum.kind == "FREQ"
    axes = (
        ("RA---SIN", np.degrees(centre.ra) % 360, -np.degrees(grid.dx), grid.nx // 2 + 1, "deg"),
        ("DEC--SIN", np.degrees(centre.dec), np.degrees(grid.dy), grid.ny // 2 + 1, "deg"),
        ("STOKES", codes[0], stokes_step, 1, ""),
        (spectrum.kind, spectrum.first, spectrum.step, 1, "Hz" if is_frequency else "rad/m^2"),
    )
    cards: Cards = []
    for number, (kind, value, step, pixel, unit) in enumerate(axes, start=1):
        cards += [
            (f"CTYPE{number}", kind),
            (f"CRVAL{number}", float(value)),
            (f"CDELT{number}", float(step)),
            (f"CRPIX{number}", float(pixel)),
            (f"CUNIT{number}", unit),
        ]
    if is_frequency:
        cards += [("SPECSYS", FITS_SYSTEMS[cube.observation.frequency_frame]), ("RESTFRQ", cube.rest_frequency)]
    # At a pole the default is 0, which turns the sky about.
    cards.append(("LONPOLE", 180.0))
    return [*cards, ("OBSRA", np.degrees(pointing.ra) % 360), ("OBSDEC", np.degrees(pointing.dec))]


def _has_several_beams(cube: Cube) -> bool:
    return len(set(cube.beams)) > 1


def _beam_cards(cube: Cube) -> Cards:
    if not cube.beams:
        return []
    if _has_several_beams(cube):
        return [("CASAMBM", True, "a beam for each plane is in the table BEAMS")]
    beam = cube.beams[0]
    return [("BMAJ", np.degrees(beam.major)), ("BMIN", np.degrees(beam.minor)), ("BPA", np.degrees(beam.angle))]


def _history_cards(cube: Cube) -> Cards:
    cards: Cards = []
    for line in map(_printable, cube.history):
        cards += [("HISTORY", line[start : start + _HISTORY_WIDTH]) for start in range(0, len(line), _HISTORY_WIDTH)]
    return cards


def binary_table(name: str, columns: list[fits.Column]) -> fits.BinTableHDU:
    # Data that are given to the constructor make it import astropy.table, which is slow.
    table = fits.BinTableHDU(name=name)
    table.data = fits.FITS_rec.from_columns(columns)
    return table


def _printable(text: str) -> str:
    """A header holds printable ASCII only; anything else is kept as a Python escape."""
    return "".join(letter if " " <= letter <= "~" else ascii(letter)[1:-1] for letter in text)


def _point_tables(points: ModelPoints, stokes: list[str]) -> list[fits.BinTableHDU]:
    def table(name: str, columns: list[str], rows: Array) -> fits.BinTableHDU:
        return binary_table(
            name, [fits.Column(column, "D", array=values) for column, values in zip(columns, rows.T, strict=True)]
        )

    point_table = table(POINTS, ["CHAN", "L", "M", "SPREAD_LL", "SPREAD_LM", "SPREAD_MM", *stokes], points.points)
    point_table.header[CHECKSUM] = (points.checksum, "of the image that these points are drawn in")
    return [point_table, table(BENEATH, ["CHAN", "Y", "X", *stokes], points.beneath)]


def _beam_table(cube: Cube) -> fits.BinTableHDU:
    """As CASA writes it, with one row for each Stokes plane of each channel."""
    planes, channels = np.indices((len(cube.stokes), len(cube.beams))).reshape(2, -1)
    beams = [cube.beams[channel] for channel in channels]
    table = binary_table(
        "BEAMS",
        [
            fits.Column("BMAJ", "E", unit="arcsec", array=[beam.major / ARCSEC for beam in beams]),
            fits.Column("BMIN", "E", unit="arcsec", array=[beam.minor / ARCSEC for beam in beams]),
            fits.Column("BPA", "E", unit="deg", array=[np.degrees(beam.angle) for beam in beams]),
            fits.Column("CHAN", "J", array=channels),
            fits.Column("POL", "J", array=planes),
        ],
    )
    table.header.update(EXTVER=1, NCHAN=len(cube.beams), NPOL=len(cube.stokes))
    return table
