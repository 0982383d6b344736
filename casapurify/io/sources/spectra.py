"""The files of the sources' measured spectra."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from astropy.io import fits

from casapurify.core.arrays import Array
from casapurify.errors import DataError

# In the order that RM-Tools reads them.
_RM_TOOLS_COLUMNS = ("FREQ", "I", "Q", "U", "E_I", "E_Q", "E_U")


def write_for_rm_tools(folder: Path, spectra: Mapping[str, Array]) -> None:
    """A text file for each source, named by its row in the list."""
    folder.mkdir()
    table = np.column_stack([spectra[name] for name in _RM_TOOLS_COLUMNS])
    for row in np.unique(spectra["SOURCE"]):
        np.savetxt(
            folder / f"{row}.dat", table[spectra["SOURCE"] == row], fmt="%.10g", header=" ".join(_RM_TOOLS_COLUMNS)
        )


def read_spectrum(path: Path, row: int | None) -> tuple[int, dict[str, Array]]:
    """The row and the columns of one source, or else of the brightest that has a spectrum."""
    try:
        table = fits.getdata(path, "SPECTRA", memmap=False)
    except (OSError, KeyError) as error:
        raise DataError(f"Cannot read the spectra in {path}: {error}") from error
    rows = np.unique(table["SOURCE"]).tolist()
    if row is not None and row not in rows:
        raise DataError(f"Source {row} has no measured spectrum. {len(rows)} have, from row {rows[0]} to {rows[-1]}.")
    row = rows[0] if row is None else row
    return row, {name: np.array(table[name][table["SOURCE"] == row], float) for name in table.names}
