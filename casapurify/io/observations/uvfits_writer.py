"""Writing visibilities as UVFITS (AIPS Memo 117)."""

from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path

import erfa
import numpy as np
from astropy.io import fits

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.data.stokes import FITS_CODES, hands_of
from casapurify.data.visibilities import Observation, Visibilities
from casapurify.errors import OutputError
from casapurify.io.observations.dataset import Dataset
from casapurify.io.observations.syntax import MJD_EPOCH

_CODES = {name: code for code, name in FITS_CODES.items()}
_MOUNT_CODES = {"equatorial": 1, "orbiting": 2, "x-y": 3, "nasmyth-r": 4, "nasmyth-l": 5}
_MOST_STATIONS = 255
_DAY = 86400


def check_fits_uvfits(dataset: Dataset) -> None:
    """Its IFs must all have the same shape."""
    windows = {(len(piece.channels), frozenset(piece.window.correlations)) for piece in dataset.pieces}
    steps = np.concatenate([np.diff(piece.frequencies) for piece in dataset.pieces])
    if len(windows) > 1 or not np.allclose(steps, steps[:1], rtol=1e-4, atol=0):
        obstacle = "windows that have the same correlations and the same number of evenly spaced channels"
    elif len(dataset.observation.stations) > _MOST_STATIONS:
        obstacle = f"no more than {_MOST_STATIONS} stations"
    else:
        return
    raise OutputError(f"outputvis as UVFITS needs {obstacle}. Select such data, or write a Measurement Set.")


def write_uvfits(path: Path, dataset: Dataset, chunks: Sequence[Visibilities]) -> None:
    """One source, with an IF for each window. The `chunks` are the dataset's."""
    observation, first = dataset.observation, dataset.pieces[0]
    starts = np.unique([chunk.frequencies[0] for chunk in chunks])
    step = np.diff(first.frequencies)[0] if len(first.channels) > 1 else first.window.widths[first.channels[0]] or 1.0
    codes = [_CODES[name] for name in chunks[0].correlations]
    sign = np.sign(codes[0])
    names = [FITS_CODES[sign * code] for code in range(min(map(abs, codes)), max(map(abs, codes)) + 1)]

    origins = np.concatenate([chunk.origins for chunk in chunks])
    groups, firsts, group_of_row = np.unique(origins, axis=0, return_index=True, return_inverse=True)
    cube = np.zeros((len(groups), 1, 1, len(starts), len(first.channels), len(names), 3), np.float32)
    ends = np.cumsum([len(chunk.time) for chunk in chunks])
    for chunk, rows in zip(chunks, np.split(group_of_row.ravel(), ends[:-1]), strict=True):
        data, weights = np.transpose([chunk.plane(name) for name in names], (1, 2, 3, 0))
        cube[rows, 0, 0, np.searchsorted(starts, chunk.frequencies[0])] = np.stack(
            [data.real, data.imag, weights.real], -1
        )

    uvw = np.concatenate([chunk.uvw for chunk in chunks])[firsts] / LIGHT_SPEED
    durations = np.concatenate([chunk.durations[:, 0] for chunk in chunks if chunk.durations is not None])[firsts]
    midnight = groups[0, 0] // _DAY
    # Single precision holds a time only to milliseconds, and the second DATE has the rest.
    days = groups[:, 0] / _DAY - midnight
    coarse_days = np.float32(days)
    baselines = 256 * (groups[:, 1] + 1) + groups[:, 2] + 1
    parameters = ["UU", "VV", "WW", "DATE", "DATE", "BASELINE", "INTTIM"]
    values = [*uvw.T, coarse_days, days - coarse_days, baselines, durations]
    primary = fits.GroupsHDU(fits.GroupData(cube, bitpix=-32, parnames=parameters, pardata=values))
    centre = observation.centre.to("J2000") if observation.centre.frame != "B1950" else observation.centre
    axes = [
        ("COMPLEX", 1, 1),
        ("STOKES", _CODES[names[0]], sign),
        ("FREQ", starts[0], step),
        ("IF", 1, 1),
        ("RA", np.degrees(centre.ra), 1),
        ("DEC", np.degrees(centre.dec), 1),
    ]
    header = primary.header
    for axis, (kind, value, increment) in enumerate(axes, start=2):
        cards = {"CTYPE": kind, "CRVAL": float(value), "CDELT": float(increment), "CRPIX": 1.0}
        header.update({f"{key}{axis}": entry for key, entry in cards.items()})
    date = (MJD_EPOCH + timedelta(days=midnight)).strftime("%Y-%m-%d")
    header.update(OBJECT=_ascii(observation.target), TELESCOP=_ascii(observation.telescope), BUNIT="JY")
    header.update({"EPOCH": 1950.0 if centre.frame == "B1950" else 2000.0, "DATE-OBS": date})
    header.update(PZERO4=erfa.DJM0 + midnight, PSCAL4=1.0)

    antennas = _antenna_table(observation, hands_of(names) or "RL")
    sidereal = np.degrees(erfa.gmst82(erfa.DJM0, midnight))
    antennas.header.update(RDATE=date, GSTIA0=sidereal, FREQ=float(starts[0]), NO_IF=len(starts))
    fits.HDUList([primary, _frequency_table(starts, step, len(first.channels)), antennas]).writeto(path)


def _frequency_table(starts: Array, step: float, channels: int) -> fits.BinTableHDU:
    count = len(starts)
    columns = [
        fits.Column("FRQSEL", "1J", array=[1]),
        fits.Column("IF FREQ", f"{count}D", array=[starts - starts[0]]),
        fits.Column("CH WIDTH", f"{count}E", array=[[step] * count]),
        fits.Column("TOTAL BANDWIDTH", f"{count}E", array=[[abs(step) * channels] * count]),
        fits.Column("SIDEBAND", f"{count}J", array=[[np.sign(step)] * count]),
    ]
    return fits.BinTableHDU.from_columns(columns, fits.Header({"NO_IF": count}), name="AIPS FQ", ver=1)


def _antenna_table(observation: Observation, hands: str) -> fits.BinTableHDU:
    stations = observation.stations
    names = [_ascii(station.name) for station in stations]
    angles = np.degrees([station.feed_angle for station in stations])
    mounts = [_MOUNT_CODES.get(station.mount.removeprefix("alt-az+"), 0) for station in stations]
    columns = [
        fits.Column("ANNAME", f"{max(8, *map(len, names))}A", array=names),
        fits.Column("STABXYZ", "3D", array=[station.position for station in stations]),
        fits.Column("NOSTA", "1J", array=np.arange(len(stations)) + 1),
        fits.Column("MNTSTA", "1J", array=mounts),
        fits.Column("STAXOF", "1E", array=np.zeros(len(stations))),
        fits.Column("DIAMETER", "1E", array=[station.diameter for station in stations]),
        fits.Column("POLTYA", "1A", array=[(station.hands or hands)[0] for station in stations]),
        fits.Column("POLAA", "1E", array=angles),
        fits.Column("POLTYB", "1A", array=[(station.hands or hands)[1] for station in stations]),
        fits.Column("POLAB", "1E", array=angles + 90 * (hands == "XY")),
    ]
    header = fits.Header(dict.fromkeys(("ARRAYX", "ARRAYY", "ARRAYZ", "POLARX", "POLARY", "UT1UTC", "DATUTC"), 0.0))
    header.update(DEGPDY=360.9856, TIMSYS="UTC", FRAME="ITRF", XYZHAND="RIGHT", NUMORB=0, NOPCAL=0, POLTYPE="APPROX")
    header.update(ARRNAM=_ascii(observation.telescope), FREQID=1)
    return fits.BinTableHDU.from_columns(columns, header, name="AIPS AN", ver=1)


def _ascii(text: str) -> str:
    """FITS takes only printable ASCII, so other characters become Python's escapes."""
    return text.encode("unicode_escape").decode()
