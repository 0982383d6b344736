"""The ordered list of Jones terms."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from casapurify.jones.station_term import StationTerm
from casapurify.jones.term import DirectionalTerm, JonesTerm, Varies

Kind = TypeVar("Kind", bound=JonesTerm)


@dataclass(frozen=True, eq=False)
class Chain:
    """J = J₁·J₂·…·J_n, from the term nearest the correlator to the one nearest the sky.

    The station terms come first. They are the same in every direction, so they are divided out of the data, as a short
    cut. The directional terms follow, and act on the sky.
    """

    terms: tuple[JonesTerm, ...] = ()

    def __iter__(self) -> Iterator[JonesTerm]:
        return iter(self.terms)

    def __len__(self) -> int:
        return len(self.terms)

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        return [term for term in self.terms if isinstance(term, kind)]

    def first(self, kind: type[Kind]) -> Kind | None:
        return next(iter(self.of_kind(kind)), None)

    @property
    def station_terms(self) -> list[StationTerm]:
        return [term for term in self.terms if isinstance(term, StationTerm)]

    @property
    def directional(self) -> list[DirectionalTerm]:
        return [term for term in self.terms if isinstance(term, DirectionalTerm)]

    @property
    def unpolarized(self) -> "Chain":
        """The directional terms that act on every Stokes parameter alike."""
        return Chain(tuple(term for term in self.directional if not term.polarizes))

    def varies_with(self, axes: Varies) -> bool:
        """Whether any term varies with any of these."""
        return any(term.varies_with & axes for term in self.terms)

    def replacing(self, old: JonesTerm, new: JonesTerm) -> "Chain":
        return Chain(tuple(new if term is old else term for term in self.terms))

    def without(self, kind: type) -> "Chain":
        return Chain(tuple(term for term in self.terms if not isinstance(term, kind)))

    def record(self) -> dict[str, Any]:
        """What has been solved, as plain data."""
        return {key: value for term in self.terms for key, value in term.record().items()}
