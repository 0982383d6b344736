"""The files of the sources' measured spectra."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array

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
