"""The data of one channel of a cube, from data channels whose frequencies move with the Earth."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.doppler import doppler_factors
from casapurify.data.conditioning import joined
from casapurify.data.visibilities import Observation, Visibilities
from casapurify.io.observations.dataset import Dataset
from casapurify.io.observations.piece import Piece

# A data channel that is within this fraction of lying wholly inside or outside a cube's channel is taken as such.
_SNAP = 0.02
# The data and weights of four correlations take this many bytes for each row × channel.
_SAMPLE_BYTES = 48
# The rows × channels that a block reads at once, which bounds the memory of the reading itself.
_CHUNK_SAMPLES = 1 << 18


@dataclass(frozen=True, eq=False)
class Drift:
    """The Doppler factors that take the data's frequencies to the cube's frame of rest."""

    tables: dict[int, tuple[Array, Array]]  # by the number of a piece: its distinct times, and the factor at each

    @classmethod
    def of(cls, dataset: Dataset, frame: str | None) -> "Drift":
        """Find the factors to a frame. With None, each window stays in the frame that it has."""
        observation = dataset.observation
        tables = {}
        for piece in dataset.pieces:
            times = np.unique(piece.times())
            factors = doppler_factors(
                frame=piece.window.frame,
                to=frame or piece.window.frame,
                times=times,
                site=replace(observation, stations=tuple(piece.source.stations)).site,
                direction=observation.centre,
            )
            tables[piece.number] = (times, factors)
        return cls(tables)

    def first(self, piece: Piece) -> float:
        """Return the factor at a piece's first time."""
        _, factors = self.tables[piece.number]
        return float(factors[0])

    def at(self, chunk: Visibilities) -> Array:
        """Return the factor for each row of a chunk."""
        times, factors = self.tables[chunk.piece]
        return np.interp(chunk.time, times, factors)

    def reaching(self, dataset: Dataset, low: float, high: float) -> Dataset:
        """Keep the data channels that overlap [low, high] Hz at any time."""
        pieces = []
        for piece in dataset.pieces:
            _, factors = self.tables[piece.number]
            half_widths = _channel_widths(piece) * (0.5 - _SNAP)
            highest = (piece.frequencies + half_widths) * factors.max()
            lowest = (piece.frequencies - half_widths) * factors.min()
            overlaps = (highest >= low) & (lowest < high)
            if overlaps.any():
                pieces.append(replace(piece, channels=piece.channels[overlaps]))
        return replace(dataset, pieces=tuple(pieces))

    def nearest(self, dataset: Dataset, low: float, high: float) -> Dataset:
        """Keep the samples whose centres lie in [low, high) Hz. Rows that keep the same channels form one piece."""
        pieces = []
        for piece in self.reaching(dataset, low, high).pieces:
            times, factors = self.tables[piece.number]
            centres = np.multiply.outer(np.interp(piece.times(), times, factors), piece.frequencies)
            inside = (centres >= low) & (centres < high)
            channel_masks, mask_of_row = np.unique(inside, axis=0, return_inverse=True)
            for index, mask in enumerate(channel_masks):
                if mask.any():
                    rows = piece.rows[mask_of_row.ravel() == index]
                    pieces.append(replace(piece, rows=rows, channels=piece.channels[mask]))
        return replace(dataset, pieces=tuple(pieces))


@dataclass(eq=False)
class Block:
    """The data of neighbouring channels of a cube. They are read once, as a file's tiles hold many channels."""

    dataset: Dataset

    @cached_property
    def chunks(self) -> list[Visibilities]:
        return list(self.dataset.read(_CHUNK_SAMPLES))


def channels_per_block(dataset: Dataset, count: int, budget: float) -> int:
    """Return how many of a cube's `count` channels have data that fit in `budget` bytes together."""
    samples_per_channel = max(dataset.samples / count, 1)
    return int(np.clip(budget / _SAMPLE_BYTES / samples_per_channel, 1, count))


@dataclass(frozen=True, eq=False)
class ChannelData:
    """The data of one channel of a cube, which are read as those of a `Dataset` are."""

    dataset: Dataset
    drift: Drift
    edges: tuple[float, float]  # Hz, in the cube's frame
    linear: bool  # whether a data channel counts by how far it overlaps, or wholly if its centre is inside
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

    def share(self, index: int, count: int) -> "ChannelData":
        """Return one of `count` even parts of the rows. A part reads from the file, as the block holds all rows."""
        if count == 1:
            return self
        return replace(self, dataset=self.dataset.share(index, count), block=None)

    def read(self, samples: int) -> Iterator[Visibilities]:
        if self.block is None:
            return self._resample_all(self.dataset.read(samples))
        # Little of each of a block's chunks belongs to this channel, so what does is joined.
        return iter(joined(self._resample_all(self.block.chunks)))

    def _resample_all(self, chunks: Iterable[Visibilities]) -> Iterator[Visibilities]:
        pieces = {piece.number: piece for piece in self.pieces}
        for chunk in chunks:
            if chunk.piece in pieces:
                resampled = self._resample(chunk, pieces[chunk.piece])
                if len(resampled.uvw):
                    yield resampled

    def _resample(self, chunk: Visibilities, piece: Piece) -> Visibilities:
        """Keep the piece's channels of a chunk, weighted by the fraction of each that lies between the edges."""
        low, high = self.edges
        widths = _channel_widths(piece)
        centres = np.multiply.outer(self.drift.at(chunk), piece.frequencies)
        fractions = self._fractions_inside(centres, widths)
        in_piece = np.isin(chunk.frequencies, piece.frequencies)
        data = chunk.data[..., in_piece]
        weights = chunk.weights[..., in_piece] * fractions
        frequencies = piece.frequencies
        if high - low < 2 * widths.min() and (fractions % 1).any():
            # Parts of channels are not independent samples, so they become one sample with its true weight.
            data, weights = _merge_channels(data, weights, fractions)
            frequencies = np.array([(low + high) / 2 / self.drift.first(piece)])
        chunk = replace(chunk, frequencies=frequencies, data=data * (weights > 0), weights=weights)
        useful_rows = weights.max(axis=(0, 2)) > 0
        return chunk if useful_rows.all() else chunk.rows(useful_rows)

    def _fractions_inside(self, centres: Array, widths: Array) -> Array:
        """Return how much each sample (row, channel) counts, from zero to one."""
        low, high = self.edges
        if not self.linear:
            return ((centres >= low) & (centres < high)).astype(np.float32)
        overlap = np.minimum(centres + widths / 2, high) - np.maximum(centres - widths / 2, low)
        fractions = (overlap / np.minimum(widths, high - low)).astype(np.float32)
        fractions[fractions < _SNAP] = 0
        fractions[fractions > 1 - _SNAP] = 1
        return fractions


def _merge_channels(data: Array, weights: Array, fractions: Array) -> tuple[Array, Array]:
    """Return the weighted mean over channels, and its inverse variance.

    The `weights` are f·w, for the `fractions` f and the inverse variances w. The mean Σ f·w·V / Σ f·w then has the
    inverse variance (Σ f·w)² / Σ f²·w.
    """
    weights = weights.astype(float)
    total = np.sum(weights, axis=2, keepdims=True)
    mean = np.sum(weights * data, axis=2, keepdims=True) / np.where(total > 0, total, 1)
    inverse_variance = total**2 / np.where(total > 0, np.sum(weights * fractions, axis=2, keepdims=True), 1)
    return mean.astype(np.complex64), inverse_variance.astype(np.float32)


def _channel_widths(piece: Piece) -> Array:
    """Return what each selected channel spans on the axis, in Hz: its width, but no more than the spacing."""
    window = piece.window
    has_neighbours = len(window.frequencies) > 1
    spacing = np.abs(np.gradient(window.frequencies)) if has_neighbours else np.maximum(window.widths, 1.0)
    return np.where(window.widths > 0, np.minimum(window.widths, spacing), spacing)[piece.channels]
