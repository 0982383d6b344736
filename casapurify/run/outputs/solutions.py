"""The files that hold a job's calibration."""

from collections.abc import Iterator

import numpy as np

from casapurify.data.solutions import SolutionTable
from casapurify.io.output_set import OutputSet
from casapurify.io.solutions.casa_table import write_casa_table
from casapurify.jones.tabulation import Tabulation


def caltable_suffixes(tabulation: Tabulation) -> list[str]:
    """Those of the tables that applycal needs."""
    return [_suffix(table, tabulation) for table in tabulation.for_applycal]


def write_solutions(tabulation: Tabulation, outputs: OutputSet) -> Iterator[str]:
    """Each suffix is yielded once its file is staged."""
    # h5py is slow to load.
    from casapurify.io.solutions.h5parm import JonesGrid, write_h5parm

    for table in dict.fromkeys([*tabulation.by_term, *tabulation.for_applycal]):
        suffix = _suffix(table, tabulation)
        write_casa_table(outputs.staged(suffix), table, tabulation.dataset)
        yield suffix
    times, frequencies, matrices = tabulation.on_grid()
    entries = matrices.reshape(*matrices.shape[:3], 4)
    is_diagonal = not np.nan_to_num(entries[..., 1:3]).any()
    grid = JonesGrid(times, frequencies, entries[..., ::3] if is_diagonal else entries)
    write_h5parm(outputs.staged("h5"), grid, tabulation.dataset.observation)
    yield "h5"


def _suffix(table: SolutionTable, tabulation: Tabulation) -> str:
    return f"{table.letter}.cal" if table in tabulation.by_term else f"product.{table.letter}.cal"
