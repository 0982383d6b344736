"""The data of one channel of a cube, on frequencies that move with the Earth."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.doppler import doppler_factors
from casapurify.data.conditioning import joined
from casapurify.data.visibilities import Observation, Visibilities
from casapurify.io.observations.dataset import Dataset, Piece

# A data channel that is this near to lying wholly inside or outside is taken as such.
_SNAP = 0.02
# Bytes for each row × channel of four correlations.
_SAMPLE_BYTES = 48
_CHUNK = 1 << 18


@dataclass(frozen=True, eq=False)
class Drift:
    """What each piece's frequencies are multiplied by to be in the cube's frame, at each of its times."""

    tables: dict[int, tuple[Array, Array]]

    @classmethod
    def of(cls, dataset: Dataset, frame: str | None) -> "Drift":
        tables, observation = {}, dataset.observation
        for piece in dataset.pieces:
            with piece.source.opened():
                times = np.unique(piece.source.column("time", piece.rows))
            site = replace(observation, stations=tuple(piece.source.stations)).site
            factors = doppler_factors(piece.window.frame, frame or piece.window.frame, times, site, observation.centre)
            tables[piece.number] = times, factors
        return cls(tables)

    def first(self, piece: Piece) -> float:
        return float(self.tables[piece.number][1][0])

    def at(self, chunk: Visibilities) -> Array:
        return np.interp(chunk.time, *self.tables[chunk.piece])

    def reaching(self, dataset: Dataset, low: float, high: float) -> Dataset:
        """The channels that overlap [low, high] Hz at any time."""
        pieces = []
        for piece in dataset.pieces:
            factors, half = self.tables[piece.number][1], _widths(piece)[piece.channels] * (0.5 - _SNAP)
            inside = ((piece.frequencies + half) * factors.max() >= low) & (
                (piece.frequencies - half) * factors.min() < high
            )
            pieces += [replace(piece, channels=piece.channels[inside])] * bool(inside.any())
        return replace(dataset, pieces=tuple(pieces))

    def nearest(self, dataset: Dataset, low: float, high: float) -> Dataset:
        """The rows and channels whose centres lie in [low, high) Hz."""
        pieces = []
        for piece in self.reaching(dataset, low, high).pieces:
            with piece.source.opened():
                factors = np.interp(piece.source.column("time", piece.rows), *self.tables[piece.number])
            shifted = np.multiply.outer(factors, piece.frequencies)
            kinds, kind = np.unique((shifted >= low) & (shifted < high), axis=0, return_inverse=True)
            for index in np.flatnonzero(kinds.any(axis=1)):
                pieces.append(
                    replace(piece, rows=piece.rows[kind.ravel() == index], channels=piece.channels[kinds[index]])
                )
        return replace(dataset, pieces=tuple(pieces))


@dataclass(eq=False)
class Block:
    """Neighbouring channels are read together, as a file's tiles hold many of them."""

    dataset: Dataset
    _chunks: list[Visibilities] | None = field(default=None, init=False)

    def chunks(self) -> list[Visibilities]:
        if self._chunks is None:
            self._chunks = list(self.dataset.read(_CHUNK))
        return self._chunks


def channels_per_block(dataset: Dataset, count: int, budget: float) -> int:
    return int(np.clip(budget / _SAMPLE_BYTES / max(dataset.samples / count, 1), 1, count))


@dataclass(frozen=True, eq=False)
class ChannelData:
    """It reads as a `Dataset` does. A data channel counts by its overlap or, if not `linear`, by its centre."""

    dataset: Dataset
    drift: Drift
    edges: tuple[float, float]
    linear: bool
    block: Block | None = None

    @property
    def observation(self) -> Observation:
        return self.dataset.observation

    @property
    def pieces(self) -> tuple[Piece, ...]:
        return self.dataset.pieces

    @property
    def samples(self) -> int:
        return self.dataset.samples

    def share(self, rank: int, size: int) -> "ChannelData":
        return self if size == 1 else replace(self, dataset=self.dataset.share(rank, size), block=None)

    def read(self, samples: int) -> Iterator[Visibilities]:
        pieces = {piece.number: piece for piece in self.pieces}
        chunks = self.block.chunks() if self.block else self.dataset.read(samples)
        resampled = (self._resampled(chunk, pieces[chunk.piece]) for chunk in chunks if chunk.piece in pieces)
        found = (chunk for chunk in resampled if len(chunk.uvw))
        return iter(joined(found)) if self.block else found

    def _resampled(self, chunk: Visibilities, piece: Piece) -> Visibilities:
        (low, high), own = self.edges, np.isin(chunk.frequencies, piece.frequencies)
        centres, widths = np.multiply.outer(self.drift.at(chunk), piece.frequencies), _widths(piece)[piece.channels]
        shares = ((centres >= low) & (centres < high)).astype(np.float32)
        if self.linear:
            shares[:] = (np.minimum(centres + widths / 2, high) - np.maximum(centres - widths / 2, low)) / np.minimum(
                widths, high - low
            )
            shares = np.where(shares < _SNAP, 0, np.where(shares > 1 - _SNAP, 1, shares))
        data, weights, frequencies = chunk.data[..., own], chunk.weights[..., own] * shares, piece.frequencies
        if high - low < 2 * widths.min() and (shares % 1).any():
            # Parts of channels are not independent samples: make them one, with its true weight.
            weights, unit = weights.astype(float), np.sum(weights, axis=2, keepdims=True, dtype=float)
            data = (np.sum(weights * data, axis=2, keepdims=True) / np.where(unit > 0, unit, 1)).astype(np.complex64)
            weights = (unit**2 / np.where(unit > 0, np.sum(weights * shares, axis=2, keepdims=True), 1)).astype(
                np.float32
            )
            frequencies = np.array([(low + high) / 2 / self.drift.first(piece)])
        chunk = replace(chunk, frequencies=frequencies, data=data * (weights > 0), weights=weights)
        used = weights.max(axis=(0, 2)) > 0
        return chunk if used.all() else chunk.rows(used)


def _widths(piece: Piece) -> Array:
    """What each of the window's channels spans on the axis: no more than their spacing."""
    frequencies, widths = piece.window.frequencies, piece.window.widths
    spacing = np.abs(np.gradient(frequencies)) if len(frequencies) > 1 else np.maximum(widths, 1.0)
    return np.where(widths > 0, np.minimum(widths, spacing), spacing)
