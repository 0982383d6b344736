"""Reading casacore tables without leaving a trace, and filling new ones."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from casapurify.core.arrays import Array
from casapurify.errors import DataError

Table = Any  # python-casacore has no type annotations.


@contextmanager
def no_new_locks(path: Path) -> Iterator[None]:
    """Afterwards remove the lock files that casacore makes in any table that lacks one, even to read it."""
    unlocked = [
        Path(folder) for folder, _, names in os.walk(path) if "table.dat" in names and "table.lock" not in names
    ]
    try:
        yield
    finally:
        for folder in unlocked:
            with suppress(OSError):
                (folder / "table.lock").unlink()


@contextmanager
def read_table(path: Path) -> Iterator[Table]:
    """Open a table without taking a lock, so that another process's lock does not block the reading."""
    try:
        with no_new_locks(path), tables.table(str(path), lockoptions="usernoread", ack=False) as table:
            yield table
    except RuntimeError as error:
        raise DataError(f"Cannot read {path}: {error}. Check that it is a whole Measurement Set.") from error


def subtable(table: Table, name: str) -> AbstractContextManager[Table]:
    """Open a subtable for reading."""
    return read_table(_subtable_path(table, name))


def has_subtable(table: Table, name: str) -> bool:
    return name in table.keywordnames() and (_subtable_path(table, name) / "table.dat").exists()


def _subtable_path(table: Table, name: str) -> Path:
    """The main table's keyword leads to the right place in a reference MS or a multi-MS too."""
    return Path(str(table.getkeyword(name)).removeprefix("Table: "))


def read_cells(table: Table, name: str, rows: range | Array, channels: slice | None = None) -> Array:
    """Read a column at rising row numbers. If `channels` are given, read only those of each cell."""
    start = int(rows[0])
    count = len(rows)
    are_consecutive = rows[-1] - start + 1 == count
    if not are_consecutive:
        with table.selectrows(np.asarray(rows)) as selected:
            return read_cells(selected, name, range(count), channels)
    if channels is None or channels.stop - channels.start == len(table.getcell(name, start)):
        return table.getcol(name, startrow=start, nrow=count)
    # Both corners are inclusive, and −1 takes all the correlations.
    return table.getcolslice(name, blc=[channels.start, -1], trc=[channels.stop - 1, -1], startrow=start, nrow=count)


def append_rows(path: Path, count: int, **columns: object) -> None:
    """Add `count` rows to a table. A column that is given as one number has it in every row."""
    with tables.table(str(path), readonly=False, ack=False) as table:
        start = table.nrows()
        table.addrows(count)
        for name, values in columns.items():
            cells = np.full(count, values) if isinstance(values, int | float) else values
            table.putcol(name, cells, startrow=start, nrow=count)
