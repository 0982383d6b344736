"""The list of compact sources, as a FITS table and as regions."""

from dataclasses import dataclass
from pathlib import Path

from casapurify.core.arrays import Array
from casapurify.data.visibilities import Observation
from casapurify.io.images.fits_header import Header, encoded
from casapurify.io.images.fits_image import describe_observation
from casapurify.io.images.fits_table import write_table

_COLUMNS = {
    "RA": ("deg", "right ascension", "pos.eq.ra;meta.main"),
    "DEC": ("deg", "declination", "pos.eq.dec;meta.main"),
    **{name: ("Jy", f"Stokes {name} flux density", "phot.flux.density") for name in "IQUV"},
    "ALPHA": ("", "spectral index of I", "spect.index"),
    "RM": ("rad m-2", "rotation measure", "phys.polarization.rotMeasure"),
    "MAJ": ("deg", "major FWHM of the source itself; 0 if unresolved", "phys.angSize"),
    "MIN": ("deg", "minor FWHM of the source itself", "phys.angSize"),
    "PA": ("deg", "major axis, from north through east", "pos.posAng"),
    "PB": ("", "primary beam that the fluxes are divided by; 1 if none", "instr.beam"),
    "OUTSIDE": ("", "not on the imaged pixels", "meta.code"),
    "CHAN": ("", "channel of the cube, from 0", "meta.number"),
    "FREQ": ("Hz", "frequency", "em.freq"),
}


@dataclass(frozen=True, eq=False)
class SourceList:
    """`columns` has the names of the table's, with E_ before one for its error."""

    columns: dict[str, Array]
    observation: Observation


def write_source_table(path: Path, sources: SourceList) -> None:
    header: Header = {}
    for number, (unit, comment, content) in enumerate(map(_meaning, sources.columns), start=1):
        header.update({f"TUNIT{number}": unit} if unit else {})
        header.update({f"TCOMM{number}": comment, f"TUCD{number}": content})
    describe_observation(header, sources.observation)
    columns = {name: own.astype(float) if own.dtype.kind == "f" else own for name, own in sources.columns.items()}
    with path.open("wb") as file:
        file.write(encoded({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}))
        write_table(file, "SOURCES", columns, header)


def write_source_regions(path: Path, sources: SourceList) -> None:
    """A CRTF symbol for each, labelled with its row in the table, from 1."""
    frame, places = sources.observation.centre.frame, zip(sources.columns["RA"], sources.columns["DEC"], strict=True)
    lines = [
        f'symbol [[{ra:.13f}deg, {dec:.13f}deg], .] coord={frame}, label="{row}"'
        for row, (ra, dec) in enumerate(places, start=1)
    ]
    path.write_text("\n".join(["#CRTFv0 CASA Region Text Format version 0", *lines, ""]))


def _meaning(name: str) -> tuple[str, str, str]:
    unit, comment, content = _COLUMNS[name.removeprefix("E_")]
    if not name.startswith("E_"):
        return unit, comment, content
    on_sky = ", as an angle on the sky" * (name == "E_RA")
    return unit, f"1 sigma error of {comment}{on_sky}", f"stat.error;{content.removesuffix(';meta.main')}"
