"""Wall time by stage."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """Seconds spent in each named stage. A stage inside another is not counted in the outer one."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._open = ["other"]
        self._mark = self._start = time.perf_counter()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self._book()
        self._open.append(name)
        try:
            yield
        finally:
            self._book()
            self._open.pop()

    def report(self) -> dict[str, float]:
        self._book()
        return {name: round(value, 3) for name, value in {**self.seconds, "total": self._mark - self._start}.items()}

    def _book(self) -> None:
        previous, self._mark = self._mark, time.perf_counter()
        self.seconds[self._open[-1]] += self._mark - previous
