"""The measurements of some regions, as a table."""

from pathlib import Path

from astropy.table import Table

from casapurify.io.one_file import replacing
from casapurify.io.sources.source_list import unit_of


def write_region_table(path: Path, rows: list[dict[str, float]]) -> None:
    """The format follows the suffix. A column REGION numbers the rows from 0."""
    table = Table(rows=rows, names=list(rows[0]), units={name: unit_of(name) for name in rows[0] if unit_of(name)})
    table.add_column(range(len(rows)), index=0, name="REGION")
    if path.suffix.lower() == ".tex":
        for name in list(rows[0]):
            table[name].format = ".5g"
            table.rename_column(name, name.replace("_", r"\_"))
    with replacing(path) as partial:
        table.write(partial)
