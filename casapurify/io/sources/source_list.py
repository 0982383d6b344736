"""The list of sources, as a FITS table and as regions."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from casapurify.core.arrays import Array
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError
from casapurify.io.images.fits_image import binary_table, observation_cards

# The FITS format for each kind of numpy array: 64-bit reals, 32-bit integers and logicals.
_FORMATS = {"f": "D", "i": "J", "b": "L"}
# Each column's unit, its description, and its IVOA Unified Content Descriptor (UCD).
_COLUMNS = {
    "RA": ("deg", "right ascension", "pos.eq.ra;meta.main"),
    "DEC": ("deg", "declination", "pos.eq.dec;meta.main"),
    **{name: ("Jy", f"Stokes {name} flux density", "phot.flux.density") for name in "IQUV"},
    "ALPHA": ("", "spectral index of I", "spect.index"),
    "RM": ("rad m-2", "rotation measure", "phys.polarization.rotMeasure"),
    "P": ("Jy", "linearly polarized flux density, debiased", "phot.flux.density;phys.polarization.linear"),
    "FRACTION": ("", "P over I", "phys.polarization.linear;arith.ratio"),
    "EVPA": ("deg", "polarization angle at FREQ, from north through east", "pos.posAng;phys.polarization"),
    "FARADAY": ("", "thin, two-thin, slab or dispersion", "meta.code.class"),
    "EVIDENCE": ("", "ln of the Bayes factor against one thin screen", "stat.likelihood"),
    **{
        f"{name}{rank}": (unit, f"{description} of screen {rank}", ucd)
        for rank in (1, 2)
        for name, unit, description, ucd in (
            ("RM", "rad m-2", "Faraday depth", "phys.polarization.rotMeasure"),
            ("FRACTION", "", "intrinsic P over I", "phys.polarization.linear;arith.ratio"),
            ("EVPA", "deg", "angle at zero wavelength", "pos.posAng;phys.polarization"),
        )
    },
    "THICKNESS": ("rad m-2", "extent of the slab in Faraday depth", "phys.polarization.rotMeasure"),
    "DISPERSION": ("rad m-2", "deviation of the RM across the source", "stat.stdev;phys.polarization.rotMeasure"),
    "EXTENDED": ("", "summed over a patch of the image, and not fitted", "meta.code.class"),
    "SOURCE": ("", "row of the source list, from 0", "meta.id"),
    "MAJ": ("deg", "major FWHM of the source itself; 0 if unresolved", "phys.angSize"),
    "MIN": ("deg", "minor FWHM of the source itself", "phys.angSize"),
    "PA": ("deg", "major axis, from north through east", "pos.posAng"),
    "PB": ("", "primary beam that the fluxes are divided by; 1 if none", "instr.beam"),
    "OUTSIDE": ("", "not on the imaged pixels", "meta.code"),
    "CHAN": ("", "channel of the cube, from 0", "meta.number"),
    "FREQ": ("Hz", "frequency", "em.freq"),
    "TIME": ("s", "UTC, as MJD in seconds", "time.epoch"),
    "EAST": ("mas", "offset to the east of the core", "pos.angDistance"),
    "NORTH": ("mas", "offset to the north of the core", "pos.angDistance"),
    "RADIUS": ("mas", "distance from the core", "pos.angDistance"),
    "THETA": ("deg", "direction from the core, from north through east", "pos.posAng"),
    "L": ("mas", "offset to the east of the image's centre", "pos.angDistance"),
    "M": ("mas", "offset to the north of the image's centre", "pos.angDistance"),
    "FWHM": ("mas", "size of the round Gaussian", "phys.angSize"),
    "TB": ("K", "brightness temperature in the observer's frame", "phys.temperature"),
    "UNRESOLVED": ("", "FWHM is an upper limit, and TB a lower one", "meta.code"),
    "KIND": ("", "phase, in degrees, or logamp", "meta.code"),
    "LOOP": ("", "the stations, in their order", "meta.id"),
    "VALUE": ("", "closure phase or log closure amplitude", "instr.param"),
    "STATION": ("", "station", "meta.id"),
    "CHI2": ("", "reduced chi-square of Stokes I", "stat.fit.chi2"),
    "COUNT": ("", "number of real measurements", "meta.number"),
}


@dataclass(frozen=True, eq=False)
class SourceList:
    """`columns` has the names of the table's, with E_ before one for its error."""

    columns: dict[str, Array]
    observation: Observation


def write_source_table(path: Path, sources: SourceList, extension: str = "SOURCES") -> None:
    """A FITS file with the table in an extension."""
    write_tables(path, {extension: sources.columns}, sources.observation)


def write_tables(path: Path, tables: dict[str, dict[str, Array]], observation: Observation) -> None:
    """A FITS file with an extension for each table."""
    extensions = [_extension(name, table, observation) for name, table in tables.items()]
    with path.open("wb") as file:
        fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto(file)


def _extension(extension: str, table: dict[str, Array], observation: Observation) -> fits.BinTableHDU:
    columns = []
    descriptions = []
    for number, (name, values) in enumerate(table.items(), start=1):
        unit, description, ucd = _describe_column(name)
        if values.dtype.kind == "U":
            # FITS tables hold ASCII alone.
            values = np.char.encode(values, "ascii", "backslashreplace")
        columns.append(
            fits.Column(name, _FORMATS.get(values.dtype.kind, f"{values.itemsize}A"), unit=unit, array=values)
        )
        descriptions += [(f"TCOMM{number}", description), (f"TUCD{number}", ucd)]
    hdu = binary_table(extension, columns)
    hdu.header.extend([*descriptions, *observation_cards(observation)], strip=False)
    return hdu


def write_source_regions(path: Path, sources: SourceList) -> None:
    """A CRTF symbol for each source, labelled with its row in the table, from 1."""
    frame = sources.observation.centre.frame
    positions = zip(sources.columns["RA"], sources.columns["DEC"], strict=True)
    lines = [
        f'symbol [[{ra:.13f}deg, {dec:.13f}deg], .] coord={frame}, label="{row}"'
        for row, (ra, dec) in enumerate(positions, start=1)
    ]
    path.write_text("\n".join(["#CRTFv0 CASA Region Text Format version 0", *lines, ""]))


def read_source(path: Path, row: int | None, what: str) -> tuple[int, dict[str, Array]]:
    """The row and the columns of one source of a table of `what`, or else of the brightest that it has."""
    try:
        table = fits.getdata(path, 1, memmap=False)
    except (OSError, IndexError) as error:
        raise DataError(f"Cannot read the {what} in {path}: {error}") from error
    rows = np.unique(table["SOURCE"]).tolist()
    if row is not None and row not in rows:
        raise DataError(f"Source {row} has no {what}. {len(rows)} have, from row {rows[0]} to {rows[-1]}.")
    row = rows[0] if row is None else row
    return row, {name: np.array(table[name][table["SOURCE"] == row], float) for name in table.names}


def unit_of(name: str) -> str:
    return _describe_column(name)[0]


def _describe_column(name: str) -> tuple[str, str, str]:
    """The unit, description and UCD of a column or of its error."""
    unit, description, ucd = _COLUMNS[name.removeprefix("E_").removeprefix("MODEL_").removesuffix("_LIMIT")]
    if name.startswith("MODEL_"):
        return unit, f"the model's {description}", f"{ucd};meta.modelled"
    if not name.startswith("E_"):
        return unit, description, ucd
    if name == "E_RA":
        description += ", as an angle on the sky"
    return unit, f"1 sigma error of {description}", f"stat.error;{ucd.removesuffix(';meta.main')}"
