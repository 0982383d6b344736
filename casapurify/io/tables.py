"""Opening casacore tables without leaving a trace."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from casacore import tables

from casapurify.errors import DataError

Table = Any


@contextmanager
def no_new_locks(path: Path) -> Iterator[None]:
    """casacore makes a lock file in any table that lacks one, even to read it: take those away again."""
    bare = [Path(folder) for folder, _, names in os.walk(path) if "table.dat" in names and "table.lock" not in names]
    try:
        yield
    finally:
        for folder in bare:
            with suppress(OSError):
                (folder / "table.lock").unlink()


@contextmanager
def read_table(path: Path) -> Iterator[Table]:
    """The table, with no lock taken, so that another process's lock does not block us."""
    try:
        with no_new_locks(path), tables.table(str(path), lockoptions="usernoread", ack=False) as table:
            yield table
    except RuntimeError as error:
        raise DataError(f"Cannot read {path}: {error}. Check that it is a whole Measurement Set.") from error


def subtable(table: Table, name: str) -> Any:
    """By the main table's keyword, which also leads to the right place in a reference MS or multi-MS."""
    return read_table(Path(table.getkeyword(name).removeprefix("Table: ")))
