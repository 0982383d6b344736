"""Wall time by stage."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """It counts the seconds spent in each named stage. A stage inside another is not counted in the outer one."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._stages = ["other"]
        self._start = time.perf_counter()
        self._counted_until = self._start

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self._charge_current_stage()
        self._stages.append(name)
        try:
            yield
        finally:
            self._charge_current_stage()
            self._stages.pop()

    def report(self) -> dict[str, float]:
        """Return the seconds of each stage so far, and their 'total'."""
        self._charge_current_stage()
        seconds = {**self.seconds, "total": self._counted_until - self._start}
        return {name: round(value, 3) for name, value in seconds.items()}

    def _charge_current_stage(self) -> None:
        now = time.perf_counter()
        self.seconds[self._stages[-1]] += now - self._counted_until
        self._counted_until = now
