"""Which rows and channels of a file the user asked for."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.visibilities import in_wavelengths
from casapurify.errors import DataError, ParameterError
from casapurify.io.observations import syntax
from casapurify.io.observations.source import Source

log = logging.getLogger(__name__)

_SLAB_ROWS = 1 << 18


@dataclass(frozen=True)
class Selection:
    """tclean's selection parameters for one file, in CASA's syntax. An empty one selects everything."""

    field: str = ""
    spw: str = ""
    timerange: str = ""
    uvrange: str = ""
    antenna: str = ""
    scan: str = ""
    observation: str = ""
    intent: str = ""

    def __str__(self) -> str:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return ", ".join(f"{name}={value!r}" for name, value in given.items() if value)

    @contextmanager
    def _parsing(self, name: str) -> Iterator[str]:
        try:
            yield getattr(self, name)
        except ParameterError as error:
            raise ParameterError(f"{name}={getattr(self, name)!r}: {error}.") from None

    def channels(self, source: Source) -> dict[int, Array]:
        """The selected channels of each selected window."""
        with self._parsing("spw") as text:
            return syntax.match_channels(text or "*", source.windows)

    def within_uvrange(self, uvw: Array, frequencies: Array) -> Array:
        """(row, channel): whether each sample is selected."""
        metres = np.hypot(uvw[:, 0], uvw[:, 1])
        inside = np.zeros((len(uvw), len(frequencies)), bool)
        with self._parsing("uvrange") as text:
            for low, high, scaled in syntax.uv_ranges(text):
                length = in_wavelengths(metres, frequencies) if scaled else metres[:, None]
                inside |= (length >= low) & (length <= high)
        return inside

    def rows(self, source: Source) -> dict[tuple[int, int], Array]:
        """The selected row numbers for each window and field that has any. `source` must be open."""
        if not source.size or not source.windows:
            raise DataError(f"{source.path} has no rows of visibilities.")
        tests, windows = self._row_tests(source), self.channels(source)
        if self.spw and syntax.overruns(self.spw, source.windows):
            log.warning("spw=%r goes on past the last channel of %s.", self.spw, source.path)
        found: dict[tuple[int, int], list[Array]] = defaultdict(list)
        for start in range(0, source.size, _SLAB_ROWS):
            slab = range(start, min(start + _SLAB_ROWS, source.size))
            window, field = source.column("window", slab), source.column("field", slab)
            if not (
                set(np.unique(window)) <= set(source.windows) and 0 <= field.min() <= field.max() < len(source.fields)
            ):
                raise DataError(f"{source.path} is inconsistent: rows name a window or field that it does not list.")
            keep = np.isin(window, list(windows))
            for test in tests:
                keep &= test(slab)
            group = window * len(source.fields) + field
            for key in np.unique(group[keep]):
                found[divmod(int(key), len(source.fields))].append(start + np.flatnonzero(keep & (group == key)))
        if not found:
            first, last = (source.column("time", range(row, row + 1))[0] for row in (0, source.size - 1))
            raise DataError(
                f"The selection {self} matches no row of {source.path}, which runs from {syntax.format_time(first)} "
                f"to {syntax.format_time(last)}. Widen the selection."
            )
        return {key: np.concatenate(parts) for key, parts in sorted(found.items())}

    def _row_tests(self, source: Source) -> list[Callable[[range], Array]]:
        column = source.column
        start = float(column("time", range(1))[0])
        rules: dict[str, Callable[[str, range], Array]] = {
            "field": lambda text, rows: syntax.match_names(text, [field.name for field in source.fields])[
                column("field", rows)
            ],
            # A row with no state has the number −1, and so reads the False at the end.
            "intent": lambda text, rows: np.append(syntax.match_intents(text, source.intents), False)[
                column("state", rows)
            ],
            "antenna": lambda text, rows: syntax.match_baselines(text, source.stations)[
                column("antenna1", rows), column("antenna2", rows)
            ],
            "scan": lambda text, rows: syntax.match_numbers(text, column("scan", rows)),
            "observation": lambda text, rows: syntax.match_numbers(text, column("observation", rows)),
            "timerange": lambda text, rows: syntax.match_times(
                text, column("time", rows), column("interval", rows), start
            ),
        }

        def test_for(name: str) -> Callable[[range], Array]:
            def test(rows: range) -> Array:
                with self._parsing(name) as text:
                    return rules[name](text, rows)

            return test

        return [test_for(name) for name in rules if getattr(self, name)]
