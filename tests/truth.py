"""Observations made by direct Fourier sums and written with python-casacore and astropy, without casapurify."""

import hashlib
import subprocess
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from casacore import tables

LIGHT, ARCSEC = 299792458.0, np.pi / 180 / 3600
RA, DEC = np.radians(150.0), np.radians(40.0)
START = 58849 * 86400.0
_NAMES = "I Q U V RR RL LR LL XX XY YX YY RX RY LX LY XR XL YR YL"
CODES = {name: code for code, name in enumerate(_NAMES.split(), start=1)}
RESPONSE = {
    "RR": (1, 0, 0, 1),
    "LL": (1, 0, 0, -1),
    "RL": (0, 1, 1j, 0),
    "LR": (0, 1, -1j, 0),
    "XX": (1, 1, 0, 0),
    "YY": (1, -1, 0, 0),
    "XY": (0, 0, 1, 1j),
    "YX": (0, 0, 1, -1j),
    **dict(zip("IQUV", np.eye(4), strict=True)),
}
CIRCULAR, LINEAR = ("RR", "RL", "LR", "LL"), ("XX", "XY", "YX", "YY")
SIZE, CELL = 64, 12.0
GRID = {"imsize": SIZE, "cell": f"{CELL}arcsec"}
# Pixels (y, x) and their I, Q, U, V.
SOURCES = {(40, 20): (1.0, 0.3, -0.2, 0.1), (18, 37): (0.5, -0.1, 0.2, -0.05)}
LONGITUDE, LATITUDE = np.radians(-107.6), np.radians(34.0)


def cosines(y, x, size=SIZE, cell=CELL):
    return -(x - size // 2) * cell * ARCSEC, (y - size // 2) * cell * ARCSEC


def fringes(uvw, frequencies, east, north):
    """exp(+2πi(ul + vm + w(n − 1))), (row, channel, direction)."""
    east, north = np.ravel(east), np.ravel(north)
    direction = np.array([east, north, np.sqrt(1 - east**2 - north**2) - 1])
    return np.exp(2j * np.pi * (uvw @ direction)[:, None] * (np.asarray(frequencies) / LIGHT)[:, None])


@dataclass
class Window:
    """`data`, `weight` and `flag` are (row, channel, correlation); `columns` adds to or replaces the MS's own."""

    uvw: np.ndarray
    time: np.ndarray
    first: np.ndarray
    second: np.ndarray
    frequencies: np.ndarray
    correlations: tuple
    data: np.ndarray
    weight: np.ndarray
    flag: np.ndarray
    columns: dict = field(default_factory=dict)

    def taken(self, rows=slice(None), channels=slice(None), correlations=None):
        names = tuple(correlations or self.correlations)
        order = [self.correlations.index(name) for name in names]
        cubes = {name: getattr(self, name)[rows][:, channels][..., order].copy() for name in ("data", "weight", "flag")}
        by_row = {name: getattr(self, name)[rows].copy() for name in ("uvw", "time", "first", "second")}
        return replace(self, frequencies=self.frequencies[channels], correlations=names, columns={}, **cubes, **by_row)


def stations(count=12):
    """ITRF positions within 700 m of a point in New Mexico."""
    east, north = np.random.default_rng(3).normal(0, 300, (2, count)).clip(-700, 700)
    up = np.array([np.cos(LATITUDE) * np.cos(LONGITUDE), np.cos(LATITUDE) * np.sin(LONGITUDE), np.sin(LATITUDE)])
    along = np.array([-np.sin(LONGITUDE), np.cos(LONGITUDE), 0])
    return 6.372e6 * up + np.outer(east, along) + np.outer(north, np.cross(up, along))


def hour_angle(time):
    """At the array, from the Earth rotation angle; in J2000 that is right to arcseconds."""
    return 2 * np.pi * (0.7790572732640 + 1.00273781191135448 * (time / 86400 - 51544.5)) + LONGITUDE - RA


def observe(sources=SOURCES, correlations=CIRCULAR, sigma=0.05, seed=0, steps=24, channels=4, antennas=12, cell=CELL):
    """An eight-hour track, in scans of four steps."""
    transit = START + (-hour_angle(START)) % (2 * np.pi) / 7.2921e-5
    pairs = np.transpose(np.triu_indices(antennas, 1))
    time = np.repeat(np.round(transit + np.linspace(-4, 4, steps) * 3600), len(pairs))
    first, second = np.tile(pairs, (steps, 1)).T
    x, y, z = (stations(antennas)[second] - stations(antennas)[first]).T
    turn = hour_angle(time) - LONGITUDE
    radial = np.cos(turn) * x - np.sin(turn) * y
    uvw = np.column_stack(
        [
            np.sin(turn) * x + np.cos(turn) * y,
            np.cos(DEC) * z - np.sin(DEC) * radial,
            np.sin(DEC) * z + np.cos(DEC) * radial,
        ]
    )
    frequencies = 1.4e9 + 2e7 * np.arange(channels)
    stokes = fringes(uvw, frequencies, *cosines(*np.transpose(list(sources)), cell=cell)) @ np.array(
        list(sources.values())
    )
    data = stokes @ np.array([RESPONSE[name] for name in correlations]).T
    data = data + sigma * np.random.default_rng(seed).standard_normal((*data.shape, 2)).view(complex)[..., 0]
    weight = np.full(data.shape, (sigma or 1) ** -2.0)
    return Window(uvw, time, first, second, frequencies, tuple(correlations), data, weight, np.zeros(data.shape, bool))


def scans(time):
    return np.unique(time, return_inverse=True)[1] // 4 + 1


def _append(path, count, **columns):
    with tables.table(str(path), readonly=False, ack=False) as table:
        start = table.nrows()
        table.addrows(count)
        for name, values in columns.items():
            table.putcol(name, np.full(count, values) if np.isscalar(values) else values, start, count)


def write_ms(path, *windows, declared=(), fields=None, frame="J2000", unused=0, mount="ALT-AZ"):
    """`declared` columns are made but left empty. `unused` rows come first in the windows' subtables."""
    path, kinds = Path(path), {"DATA": "complex", "CORRECTED_DATA": "complex", "MODEL_DATA": "complex"}
    names = {
        "DATA",
        *declared,
        *(name for window in windows for name in window.columns if "DATA" in name or "SPECTRUM" in name),
    }
    columns = [tables.makearrcoldesc(name, 0.0, ndim=2, valuetype=kinds.get(name, "float")) for name in sorted(names)]
    tables.default_ms(str(path), tables.maketabdesc(columns)).close()
    for name in ("SPECTRAL_WINDOW", "POLARIZATION", "DATA_DESCRIPTION"):
        _append(path / name, unused)
    for key, window in enumerate(windows, start=unused):
        weight = window.weight[:, 0].copy()
        with np.errstate(all="ignore"):
            main_columns = {
                "UVW": window.uvw,
                "TIME": window.time,
                "TIME_CENTROID": window.time,
                "INTERVAL": 10.0,
                "EXPOSURE": 10.0,
                "ANTENNA1": window.first,
                "ANTENNA2": window.second,
                "DATA": window.data,
                "FLAG": window.flag,
                "WEIGHT": weight,
                "SIGMA": weight**-0.5,
                "DATA_DESC_ID": key,
                "SCAN_NUMBER": scans(window.time),
                **window.columns,
            }
        _append(
            path,
            len(window.uvw),
            **{name: np.ascontiguousarray(v) if np.ndim(v) else v for name, v in main_columns.items()},
        )
        width = np.full((1, len(window.frequencies)), np.abs(np.diff(window.frequencies)).min(initial=2e7))
        _append(
            path / "SPECTRAL_WINDOW",
            1,
            CHAN_FREQ=window.frequencies[None].copy(),
            CHAN_WIDTH=width,
            EFFECTIVE_BW=width,
            RESOLUTION=width,
            NUM_CHAN=width.size,
            REF_FREQUENCY=window.frequencies[:1].copy(),
            MEAS_FREQ_REF=5,
            TOTAL_BANDWIDTH=width.sum(),
        )
        products = [[hand in "LY" for hand in (name * 2)[:2]] for name in window.correlations]
        _append(
            path / "POLARIZATION",
            1,
            NUM_CORR=len(products),
            CORR_PRODUCT=np.array([products], int),
            CORR_TYPE=np.array([[CODES[name] for name in window.correlations]]),
        )
        _append(path / "DATA_DESCRIPTION", 1, SPECTRAL_WINDOW_ID=key, POLARIZATION_ID=key)
    fields = fields or {"target": (RA, DEC)}
    centres = np.array(list(fields.values()))[:, None]
    _append(path / "FIELD", len(fields), NAME=list(fields), PHASE_DIR=centres, DELAY_DIR=centres, REFERENCE_DIR=centres)
    with tables.table(str(path / "FIELD"), readonly=False, ack=False) as table:
        table.putcolkeyword("PHASE_DIR", "MEASINFO.Ref", frame)
    count = max(int(window.second.max()) for window in windows) + 1
    _append(
        path / "ANTENNA",
        count,
        NAME=[f"A{i}" for i in range(count)],
        POSITION=stations(count),
        MOUNT=[mount] * count,
        DISH_DIAMETER=25.0,
    )
    hands = ["X", "Y"] if windows[0].correlations[0][0] in "XY" else ["R", "L"]
    _append(
        path / "FEED",
        count,
        ANTENNA_ID=np.arange(count),
        SPECTRAL_WINDOW_ID=-1,
        BEAM_ID=-1,
        NUM_RECEPTORS=2,
        INTERVAL=1e30,
        BEAM_OFFSET=np.zeros((count, 2, 2)),
        POL_RESPONSE=np.tile(np.eye(2, dtype=complex), (count, 1, 1)),
        POLARIZATION_TYPE={"shape": [count, 2], "array": hands * count},
        RECEPTOR_ANGLE=np.zeros((count, 2)),
    )
    _append(
        path / "STATE", 2, OBS_MODE=["CALIBRATE_PHASE#ON_SOURCE,CALIBRATE_WVR#ON_SOURCE", "OBSERVE_TARGET#ON_SOURCE"]
    )
    _append(path / "OBSERVATION", 1, TELESCOPE_NAME=["VLA"])
    return path


def write_uvfits(path, window, style="aips"):
    """As AIPS does with two IFs, as CASA does with a source table, or as pyuvdata does with split parameters."""
    bands = 2 if style == "aips" else 1
    ordered = window.taken(correlations=("RR", "LL", "RL", "LR"))
    cube = np.stack([ordered.data.real, ordered.data.imag, np.where(ordered.flag, -1, 1) * ordered.weight], -1)
    cube = cube.reshape(len(cube), 1, 1, bands, -1, 4, 3)
    seconds, day = window.uvw.T / LIGHT, window.time / 86400 + 2400000.5
    names = {"aips": ["UU--", "VV--", "WW--"], "casa": ["UU", "VV", "WW"], "pyuvdata": ["UU", "VV", "WW"] * 2}[style]
    values = [*seconds] if style != "pyuvdata" else [*0.75 * seconds, *0.25 * seconds]
    named = [*zip(names, values, strict=True), ("DATE", np.floor(day)), ("DATE", day % 1)]
    if style == "pyuvdata":
        named += [("ANTENNA1", window.first + 1), ("ANTENNA2", window.second + 1), ("SUBARRAY", 1 + 0 * day)]
    else:
        named += [("BASELINE", 256 * (window.first + 1) + window.second + 1), ("SOURCE", 1 + 0 * day)]
    primary = fits.GroupsHDU(
        fits.GroupData(cube, bitpix=-32, parnames=[n for n, _ in named], pardata=[v for _, v in named])
    )
    position = (0, 0) if style == "casa" else np.degrees([RA, DEC])
    axes = [
        ("COMPLEX", 1, 1),
        ("STOKES", -1, -1),
        ("FREQ", window.frequencies[0], 2e7),
        ("IF", 1, 1),
        ("RA", position[0], 1),
        ("DEC", position[1], 1),
    ]
    for n, (kind, value, step) in enumerate(axes, start=2):
        primary.header.update(
            {f"CTYPE{n}": kind, f"CRVAL{n}": float(value), f"CDELT{n}": float(step), f"CRPIX{n}": 1.0}
        )

    def table(name, **columns):
        made = [fits.Column(key.replace("_", " "), kind, array=values) for key, (kind, values) in columns.items()]
        return fits.BinTableHDU.from_columns(made, name=name)

    count, offsets = window.second.max() + 1, window.frequencies.reshape(bands, -1)[:, 0] - window.frequencies[0]
    extensions = [
        table("AIPS FQ", FRQSEL=("J", [1]), IF_FREQ=(f"{bands}D", [offsets]), CH_WIDTH=(f"{bands}E", [[2e7] * bands])),
        table(
            "AIPS AN",
            ANNAME=("8A", [f"A{i}" for i in range(count)]),
            STABXYZ=("3D", stations(count)),
            NOSTA=("J", np.arange(count) + 1),
            MNTSTA=("J", [0] * count),
        ),
    ]
    if style == "casa":
        columns = {"ID._NO.": ("J", [1]), "SOURCE": ("8A", ["target"]), "EPOCH": ("D", [2000.0])}
        extensions.append(table("AIPS SU", RAEPO=("D", [np.degrees(RA)]), DECEPO=("D", [np.degrees(DEC)]), **columns))
    fits.HDUList([primary, *extensions]).writeto(path)
    return Path(path)


def dirty_image(uvw, frequencies, data, weight, size=SIZE, cell=CELL):
    """Of one product, (row, channel), in Jy/beam."""
    east, north = cosines(*np.mgrid[:size, :size], size, cell)
    rows = [
        np.einsum("rc,rcp->p", weight * data, fringes(uvw, frequencies, *place).conj()).real
        for place in zip(east, north, strict=True)
    ]
    return np.array(rows) / weight.sum()


def pixels(summary, kind):
    """(Stokes, y, x) of the first channel."""
    return fits.getdata(summary["outputs"][f"{kind}.fits"])[0].astype(float)


def listed(summary):
    return fits.getdata(summary["outputs"]["sources.fits"])


def restored_truth(summary, sources):
    """(IQUV, y, x) under the run's beam."""
    header = fits.getheader(summary["outputs"]["image.fits"])
    turn, (y, x) = np.exp(1j * np.radians(header["BPA"])), np.indices((header["NAXIS2"], header["NAXIS1"]))
    image = np.zeros((4, *y.shape))
    for (row, column), stokes in sources.items():
        offset = ((y - row) - 1j * (x - column)) * header["CDELT2"] / turn
        squared = (offset.real / header["BMAJ"]) ** 2 + (offset.imag / header["BMIN"]) ** 2
        image += np.multiply.outer(stokes, np.exp(-4 * np.log(2) * squared))
    return image


def box_flux(model, pixel, reach=2):
    return model[:, pixel[0] - reach : pixel[0] + reach + 1, pixel[1] - reach : pixel[1] + reach + 1].sum(axis=(1, 2))


def assert_sources_found(summary, sources=SOURCES, tolerance=0.02):
    model = pixels(summary, "model")
    planes = ["IQUV".index(name) for name in summary["parameters"]["stokes"]]
    for pixel, stokes in sources.items():
        # With nothing to hold it positive, a point in Q, U or V rings as a band-limited one does.
        reach = 2 if "constraint" in summary["parameters"] or planes == [0] else 4
        np.testing.assert_allclose(box_flux(model, pixel, reach), np.take(stokes, planes), atol=tolerance)


def snapshot(folder):
    files = sorted(path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=400, **options
    )
