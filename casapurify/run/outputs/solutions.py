"""The files that hold a job's calibration."""

from collections.abc import Iterator

import numpy as np

from casapurify.data.solutions import SolutionTable
from casapurify.io.output_set import OutputSet
from casapurify.io.solutions.casa_table import write_casa_table
from casapurify.jones.tabulation import Tabulation
from casapurify.run.results import Result


def caltable_suffixes(tabulation: Tabulation) -> list[str]:
    """Those of the tables that applycal needs."""
    return [_suffix(table, tabulation) for table in tabulation.for_applycal]


def write_solutions(result: Result, outputs: OutputSet) -> Iterator[str]:
    """Each suffix is yielded once its file is staged."""
    # h5py is slow to load.
    from casapurify.io.solutions.h5parm import write_h5parm
    from casapurify.io.solutions.station_soltabs import station_solset
    from casapurify.run.direction_tables import direction_solset

    observation, solsets = result.dataset.observation, {}
    if tabulation := result.tabulation:
        for table in dict.fromkeys([*tabulation.by_term, *tabulation.for_applycal]):
            suffix = _suffix(table, tabulation)
            write_casa_table(outputs.staged(suffix), table, tabulation.dataset)
            yield suffix
        times, frequencies, matrices = tabulation.on_grid()
        entries = matrices.reshape(*matrices.shape[:3], 4)
        is_diagonal = not np.nan_to_num(entries[..., 1:3]).any()
        solsets["sol000"] = station_solset(
            times, frequencies, entries[..., ::3] if is_diagonal else entries, observation
        )
    if (by_direction := direction_solset(result.solved.by_direction, observation)).soltabs:
        solsets["sol001"] = by_direction
    if solsets:
        write_h5parm(outputs.staged("h5"), solsets, observation)
        yield "h5"


def _suffix(table: SolutionTable, tabulation: Tabulation) -> str:
    return f"{table.letter}.cal" if table in tabulation.by_term else f"product.{table.letter}.cal"
