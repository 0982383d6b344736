"""A solved chain, as tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.conditioning import sessions
from casapurify.data.solutions import SolutionTable, WindowSolutions
from casapurify.data.stokes import hands_of
from casapurify.data.visibilities import Visibilities
from casapurify.io.observations.dataset import Dataset
from casapurify.io.observations.piece import Piece
from casapurify.jones.algebra import as_full, conjugate_transpose, multiply
from casapurify.jones.chain import Chain
from casapurify.jones.schedule import Schedule
from casapurify.jones.signal.product import SignalChain
from casapurify.jones.signal.term import FeedTerm
from casapurify.jones.station.feeds import Feeds, can_be_turned, transformed
from casapurify.jones.station.leakage import Leakage
from casapurify.jones.station_term import StationTerm
from casapurify.jones.tables import CASA_ORDER, KnownCalibration

_HANDS = np.arange(2)


@dataclass(frozen=True, eq=False)
class Tabulation:
    """The station terms of a `chain` that was solved for a `dataset`, whose rotation was undone if `parang`."""

    chain: Chain
    schedule: Schedule
    dataset: Dataset
    feeds: Feeds
    parang: bool

    @property
    def names(self) -> list[str]:
        """The letter of each kind of term, or the class of one that is the user's."""
        names = [term.letter or type(term).__name__ for term in self.chain.without(SignalChain).station_terms]
        return list(dict.fromkeys([*names, *(term.letter for term in self._signal_terms)]))

    @cached_property
    def by_term(self) -> list[SolutionTable]:
        """In the feeds' frame, in which they also hold for other sources. The user's own terms have no table."""
        entries: dict[str, Callable[[Visibilities], Array]] = {"G": self._gains} if "G" in self.names else {}
        if leakage := self.chain.first(Leakage):
            entries["D"] = partial(self._dterms, leakage)
        entries |= {term.letter: partial(_entries_of, term) for term in self._signal_terms if term.letter != "G"}
        tables = [self._table(letter, entries[letter], letter == "G") for letter in CASA_ORDER if letter in entries]
        return [replace(table, in_feed_frame=self._is_turned) for table in tables]

    @cached_property
    def for_applycal(self) -> list[SolutionTable]:
        """CASA cannot turn a term on both sides, so the product may have to be given: as B·D, for every time."""
        commutes = "D" not in self.names and set(self.feeds.hands) == {"RL"}
        if self._is_in_casa_order and (self.parang or commutes or not self._is_turned):
            return self.by_term
        products = {rows: self._before_rotation(rows) for rows in self._rows.values()}
        diagonals = {rows: product[_HANDS, _HANDS] for rows, product in products.items()}
        tables = [self._table("B", diagonals.__getitem__, varies_in_time=True)]
        if any(product[_HANDS, _HANDS[::-1]].any() for product in products.values()):
            tables.append(self._table("D", lambda rows: products[rows][_HANDS, _HANDS[::-1]] / diagonals[rows], True))
        return tables

    @property
    def correction(self) -> KnownCalibration:
        """For the dataset's samples at any time and frequency, once its own corrections have been made."""
        if self._is_in_casa_order:
            return KnownCalibration(self.by_term, self.feeds, self.dataset.has_mixed_feeds)
        return KnownCalibration(replace(self, parang=False).for_applycal, self.feeds, self.dataset.has_mixed_feeds)

    def on_grid(self) -> tuple[Array, Array, Array]:
        """Times, frequencies, and all that was taken out of the data as (time, frequency, station, 2, 2), or NaN."""
        times, frequencies = (
            np.unique(np.concatenate([getattr(rows, name) for rows in self._rows.values()]))
            for name in ("time", "frequencies")
        )
        grid = np.full((len(times), len(frequencies), len(self.feeds.hands), 2, 2), np.nan, np.complex64)
        for rows in self._rows.values():
            product = self._in_stored_hands(multiply(self._rotation(rows), self._product(rows)), rows)
            slots = np.searchsorted(times, rows.time)[:, None], np.searchsorted(frequencies, rows.frequencies)
            grid[*slots, rows.antenna1[:, None]] = product.transpose(2, 3, 0, 1)
        return times, frequencies, grid

    @property
    def _signal_terms(self) -> list[FeedTerm]:
        return [term for signal in self.chain.of_kind(SignalChain) for term in signal.terms]

    @property
    def _is_turned(self) -> bool:
        return bool(self.chain.first(Leakage)) or any(signal.feeds for signal in self.chain.of_kind(SignalChain))

    @property
    def _is_in_casa_order(self) -> bool:
        return set(self.names) <= set(CASA_ORDER) and not (self.chain.first(Leakage) and self._signal_terms)

    @cached_property
    def _pieces(self) -> dict[int, Piece]:
        """One for each solved window, by its spw. A later file's window gets a new number if its own is taken."""
        windows = self.schedule.windows
        first_file = self.dataset.pieces[0].source
        unused = max(window.spw for piece in self.dataset.pieces for window in piece.source.windows.values()) + 1
        pieces: dict[int, Piece] = {}
        for piece in self.dataset.pieces:
            key, spw = piece.frequencies[0], piece.window.spw
            is_known = any(other.frequencies[0] == key for other in pieces.values())
            if key in windows and (piece.source is first_file or not is_known):
                is_taken = spw in pieces and pieces[spw].frequencies[0] != key
                pieces.setdefault(unused + len(pieces) if is_taken else spw, piece)
        return pieces

    @cached_property
    def _rows(self) -> dict[int, Visibilities]:
        """For each spw, rows with no data: one for each station at each time."""
        windows = self.schedule.windows
        found = {}
        for spw, piece in self._pieces.items():
            window = windows[float(piece.frequencies[0])]
            nothing = np.broadcast_to(np.float32(0), (len(piece.window.correlations), len(window.time), 1))
            found[spw] = Visibilities(
                uvw=np.zeros((len(window.time), 3)),
                frequencies=piece.frequencies,
                time=window.time,
                antenna1=window.station,
                antenna2=window.station,
                scan=window.scan,
                correlations=piece.window.correlations,
                data=nothing,
                weights=nothing,
            )
        return found

    def _table(self, letter: str, entries: Callable[[Visibilities], Array], varies_in_time: bool) -> SolutionTable:
        windows = []
        for spw, rows in self._rows.items():
            piece = self._pieces[spw]
            frequencies, widths = piece.frequencies, piece.window.widths[piece.channels]
            if letter in "GK":
                frequencies, widths = frequencies.mean(keepdims=True), np.array([np.ptp(frequencies) + widths.max()])
            rows = rows if varies_in_time else rows.rows(_ends_of_sessions(rows))
            values = np.broadcast_to(entries(rows), (2, len(rows.time), len(frequencies))).transpose(1, 2, 0)
            windows.append(
                WindowSolutions(
                    spw=spw,
                    frequencies=frequencies,
                    widths=widths,
                    time=rows.time,
                    station=rows.antenna1,
                    values=values,
                )
            )
        names = [station.name for station in self.dataset.observation.stations]
        return SolutionTable(letter=letter, stations=names, windows=windows)

    def _gains(self, rows: Visibilities) -> Array:
        terms: list[StationTerm | FeedTerm] = [*self.chain.station_terms, *self._signal_terms]
        gains = (term.matrices(rows, rows.antenna1) for term in terms if term.letter == "G")
        return reduce(multiply, gains).astype(complex)

    def _dterms(self, leakage: Leakage, rows: Visibilities) -> Array:
        matrices = leakage.matrices(rows, rows.antenna1)
        solved = matrices[0, 1, :, 0] != 0
        frames = self.feeds.to_sky(rows.time[solved], rows.antenna1[solved], hands_of(rows.correlations))
        matrices[:, :, solved] = transformed(conjugate_transpose(frames), matrices[:, :, solved])
        return matrices[_HANDS, _HANDS[::-1]]

    def _product(self, rows: Visibilities) -> Array:
        matrices = (term.matrices(rows, rows.antenna1) for term in self.chain.station_terms)
        return as_full(reduce(multiply, matrices).astype(np.complex64))

    def _rotation(self, rows: Visibilities) -> Array:
        if self.parang and can_be_turned(rows.correlations):
            return self.feeds.rotation(rows.time, rows.antenna1, hands_of(rows.correlations))
        return np.ones((1, 1), np.complex64)

    def _before_rotation(self, rows: Visibilities) -> Array:
        return self._in_stored_hands(transformed(self._rotation(rows), self._product(rows)), rows)

    def _in_stored_hands(self, matrices: Array, rows: Visibilities) -> Array:
        if not self.dataset.has_mixed_feeds:
            return matrices
        frames = self.feeds.to_data_hands(rows.antenna1, hands_of(rows.correlations))
        return transformed(conjugate_transpose(frames), matrices)


def _entries_of(term: FeedTerm, rows: Visibilities) -> Array:
    return term.entries(rows, rows.antenna1)


def _ends_of_sessions(rows: Visibilities) -> Array:
    """Each station's first and last row in each session, between which a reader interpolates."""
    keys = sessions(rows.time, rows.scan) * (rows.antenna1.max() + 1) + rows.antenna1
    firsts, from_end = (np.unique(each, return_index=True)[1] for each in (keys, keys[::-1]))
    return np.union1d(firsts, len(keys) - 1 - from_end)
