"""Which columns of a Measurement Set are really filled, and which of them gives the weights."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.io.observations.source import SLAB_ROWS, RowNumbers
from casapurify.io.tables import Table, read_cells

log = logging.getLogger(__name__)

# A column with a value for every channel is too large to read twice, so it is judged by this many rows.
_PROBED_ROWS = 200


@dataclass(frozen=True, eq=False)
class WeightColumn:
    """The column that gives the weights of one window: WEIGHT or SIGMA, with or without _SPECTRUM."""

    name: str
    constants: dict[str, float]  # the columns that have one value in all the selected rows, and so need no reading

    def read(self, table: Table, rows: RowNumbers, channels: slice) -> Array:
        """Return the inverse variances, in a shape that broadcasts to (row, channel, correlation)."""
        if _is_by_channel(self.name):
            values = read_cells(table, self.name, rows, channels)
        else:
            values = self._read_by_row(table, self.name, rows)
        if self.name.startswith("WEIGHT"):
            return values
        # Users and pipelines discard data by spoiling WEIGHT alone, and leave SIGMA as it was.
        weight = self._read_by_row(table, "WEIGHT", rows)
        with np.errstate(all="ignore"):
            return np.where((values > 0) & (weight > 0) & (weight < np.inf), 1 / values**2, 0)

    def _read_by_row(self, table: Table, name: str, rows: RowNumbers) -> Array:
        if name in self.constants:
            return np.full((1, 1, 1), self.constants[name], np.float32)
        return read_cells(table, name, rows)[:, None]


def choose_weights(table: Table, path: Path, candidates: list[str], rows: Array) -> WeightColumn:
    """Choose the first candidate whose values vary, as a column that is the same everywhere may be a placeholder.

    If none varies, choose the first that is not all ones, or else the first that is filled.
    """
    filled = [name for name in candidates if holds_data(table, name, rows)]
    surveys = _survey(table, filled, rows)
    for name in filled:
        if name not in surveys:
            log.warning("%s of %s has no array in some rows, so it is not used.", name, path)
    constants = {name: min(survey.extremes) for name, survey in surveys.items() if survey.is_constant}

    for name, survey in surveys.items():
        if survey.varies:
            return WeightColumn(name, constants)
    for name in surveys:
        if table.getcell(name, int(rows[0])).flat[0] != 1:
            return WeightColumn(name, constants)
    return WeightColumn(next(iter(surveys), "WEIGHT"), constants)


def holds_data(table: Table, name: str, rows: Array) -> bool | None:
    """Tell from a probe of the rows whether a column exists and holds more than zeros.

    The answer is None if it holds only zeros but all of those are flagged, which proves nothing.
    """
    if name not in table.colnames():
        return False
    probe = np.array([row for row in _probe(rows) if table.iscelldefined(name, int(row))])
    if not len(probe):
        return False
    try:
        if read_cells(table, name, probe).any():
            return True
    except RuntimeError:  # Some storage managers call a cell defined before it has a shape.
        return False
    flagged = read_cells(table, "FLAG", probe).all(axis=(1, 2)) | read_cells(table, "FLAG_ROW", probe)
    return None if flagged.all() else False


def count_undefined(table: Table, name: str, rows: Array) -> int:
    """Count the rows that have no array in a column. Reading such a row can end the process."""
    has_fixed_shape = len(table.getcoldesc(name).get("shape", ())) > 0
    if has_fixed_shape:
        return 0
    try:
        with table.selectrows(rows) as selected, selected.query(f"!isdefined({name})") as undefined:
            return int(undefined.nrows())
    except RuntimeError:  # TaQL is the quicker, but refuses a column whose unit it does not know.
        return sum(not table.iscelldefined(name, row) for row in rows.tolist())


@dataclass
class _Survey:
    """What has been found in a column of weights so far."""

    covers_all_rows: bool
    extremes: set[float] = field(default_factory=set)  # the least and greatest positive value of each slab
    all_positive: bool = True

    def add(self, values: Array) -> None:
        # Flagged rows often have zeros, which say nothing of the rest.
        positive = values[values > 0]
        if positive.size < values.size:
            self.all_positive = False
        if positive.size:
            self.extremes.update((positive.min(), positive.max()))

    @property
    def varies(self) -> bool:
        return len(self.extremes) > 1

    @property
    def is_constant(self) -> bool:
        return self.covers_all_rows and self.all_positive and len(self.extremes) == 1


def _survey(table: Table, names: list[str], rows: Array) -> dict[str, _Survey]:
    """Look through the columns of weights, in their order, and leave out any that has no array in some row."""
    # This storage manager reports a missing array as it is read, which is quicker than asking beforehand.
    checked_by_reading = [
        name for name in names if not _is_by_channel(name) and table.getdminfo(name)["TYPE"] == "StandardStMan"
    ]
    surveys = {}
    for name in names:
        if name in checked_by_reading or not count_undefined(table, name, rows):
            surveys[name] = _Survey(covers_all_rows=not _is_by_channel(name))

    # The columns are read side by side, while a slab's rows are in the cache.
    for start in range(0, len(rows), SLAB_ROWS):
        for name, survey in list(surveys.items()):
            if _is_by_channel(name):
                if start == 0:
                    survey.add(read_cells(table, name, _probe(rows)))
            elif name in checked_by_reading or not survey.varies:
                try:
                    survey.add(read_cells(table, name, rows[start : start + SLAB_ROWS]))
                except RuntimeError:
                    if not count_undefined(table, name, rows):
                        raise
                    del surveys[name]
    return surveys


def _is_by_channel(name: str) -> bool:
    return name.endswith("_SPECTRUM")


def _probe(rows: Array) -> Array:
    """Pick a few rows. They are scattered at random, as an even stride can keep step with the baselines."""
    return rows[np.unique(np.random.default_rng(0).integers(len(rows), size=_PROBED_ROWS))]
