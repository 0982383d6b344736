"""What the user is told of an image."""

from dataclasses import dataclass
from typing import NamedTuple

GOOD = "good"
LIMITED = "limited"
"""Usable, but above the thermal noise."""
FAILED = "failed"
"""Not to be used."""
_GRADES = (GOOD, LIMITED, FAILED)


class Cause(NamedTuple):
    """One word, or None where no test has shown a cause, and sentences with the evidence and the way out."""

    word: str | None
    text: str


@dataclass(frozen=True)
class Verdict:
    grade: str
    cause: str | None
    text: str

    @property
    def severity(self) -> int:
        return _GRADES.index(self.grade)
