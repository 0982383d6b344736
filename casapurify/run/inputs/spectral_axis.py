"""The frequency axis of the outputs, and the data that belong to each of its channels."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.doppler import Velocity, frequency_at, velocity_at
from casapurify.data.statistics import DataStatistics
from casapurify.errors import DataError, ParameterError
from casapurify.io.images.cube import Spectrum
from casapurify.io.observations.channel_data import Block, ChannelData, Drift, channels_per_block
from casapurify.io.observations.dataset import Dataset
from casapurify.run.job import Channels
from casapurify.sky.band import Band

log = logging.getLogger(__name__)

# Channels are read together up to so many bytes.
_BLOCK_BYTES = 1e8
# In channels: a frequency that lies on an edge belongs to the channel above, whatever the rounding.
_NUDGE = 1e-6
# No correlator gives as many, and each costs a solve.
_MOST_CHANNELS = 1_000_000


def continuum_axis(dataset: Dataset) -> Spectrum:
    """One channel that spans the selection."""
    frequencies, widths = channels_of(dataset)
    low = float(np.min(frequencies - np.abs(widths) / 2))
    high = float(np.max(frequencies + np.abs(widths) / 2))
    return Spectrum((low + high) / 2, high - low or 1.0, 1)


def band_of(dataset: Dataset, statistics: DataStatistics, stokes: str) -> Band:
    """That of the channels which have data, with one spectral term."""
    frequencies, widths = channels_of(dataset)
    order = np.argsort(frequencies)
    widths = np.interp(statistics.frequencies, frequencies[order], widths[order])
    return Band(statistics.frequencies, statistics.channel_shares, widths, stokes)


def channels_of(dataset: Dataset) -> Array:
    """The frequencies and the widths of all the selection's."""
    return np.hstack([[piece.frequencies, piece.window.widths[piece.channels]] for piece in dataset.pieces])


@dataclass(frozen=True, eq=False)
class CubeAxis:
    """`dataset` carries the cube's frame and rest frequency."""

    dataset: Dataset
    spectrum: Spectrum
    drift: Drift
    linear: bool

    @classmethod
    def of(cls, dataset: Dataset, asked: Channels) -> "CubeAxis":
        frames = sorted({piece.window.frame for piece in dataset.pieces})
        frame = None if "REST" in frames else asked.frame
        if asked.frame == "REST" and frames != ["REST"]:
            raise ParameterError("outframe='REST' needs data in that frame. Use 'LSRK', or specmode='cubedata'.")
        if len(frames) > 1:
            fate = f"All are converted to {frame}" if frame else "They are not converted, so a line will be smeared"
            log.warning("The data's frequencies are in the frames %s. %s.", " and ".join(frames), fate)
        observation = replace(
            dataset.observation,
            frequency_frame=frame or dataset.observation.frequency_frame,
            rest_frequency=asked.rest or dataset.observation.rest_frequency,
        )
        drift = Drift.of(dataset, frame)
        dataset = replace(dataset, observation=observation)
        return cls(dataset, _spectrum(dataset, drift, asked), drift, asked.linear)

    def channel(self, index: int, block: Block | None = None) -> ChannelData:
        edges = self._edges(index, index)
        return ChannelData(self.drift.reaching(self.dataset, *edges), self.drift, edges, self.linear, block)

    def channels(self, indices: range, budget: float) -> Iterator[tuple[int, ChannelData]]:
        """Neighbours are read together, in blocks that fit the `budget` in bytes."""
        count = self.spectrum.count
        block_size = channels_per_block(self._reaching(0, count - 1), count, min(budget, _BLOCK_BYTES))
        for _, group in groupby(indices, lambda index: index // block_size):
            members = list(group)
            block = Block(self._reaching(members[0], members[-1])) if len(members) > 1 else None
            for index in members:
                yield index, self.channel(index, block)

    def stored_in(self, index: int) -> Dataset:
        """Where a channel's model goes in the files."""
        return self.drift.nearest(self.dataset, *self._edges(index, index))

    def _reaching(self, first: int, last: int) -> Dataset:
        return self.drift.reaching(self.dataset, *self._edges(first, last))

    def _edges(self, first: int, last: int) -> tuple[float, float]:
        edges = self.spectrum.first + self.spectrum.step * (np.array([first - 0.5, last + 0.5]) - _NUDGE)
        return float(edges.min()), float(edges.max())


def _spectrum(dataset: Dataset, drift: Drift, asked: Channels) -> Spectrum:
    """As in tclean, channel numbers count in the first selected window, and a negative width runs backwards.

    With no width, a cube runs upwards from a start in Hz, whichever way the data's channels run.
    """
    first = dataset.pieces[0]
    numbered = first.window.frequencies * drift.first(first)
    native_step = float(np.median(np.diff(numbered))) if len(numbered) > 1 else float(first.window.widths[0])
    selected = np.concatenate([piece.frequencies * drift.first(piece) for piece in dataset.pieces])
    start, width = _without_velocities(asked, dataset.observation.rest_frequency, native_step, float(selected.mean()))

    if isinstance(start, float) and width is None:
        width = abs(native_step)
    step = width if isinstance(width, float) else native_step * (width or 1)
    if not step:
        raise DataError("The data give no channel width. Give width as a frequency, such as '1MHz'.")
    if isinstance(start, float):
        centre = start
    elif start is not None and start >= len(numbered):
        raise DataError(f"start={start} is beyond the {len(numbered)} channels of spw {first.window.spw}.")
    else:
        first_native = min(selected, key=lambda frequency: frequency * step) if start is None else numbered[start]
        centre = float(first_native + np.sign(step) * max(abs(step) - abs(native_step), 0) / 2)

    # The cube's channel for each of the data's, and how many of the cube's one of those covers on each side.
    indices = np.floor((selected - centre) / step + 0.5 + _NUDGE)
    margin = int(abs(native_step / step) / 2)
    count = asked.count or int(indices.max()) + 1
    if count > _MOST_CHANNELS:
        raise ParameterError(
            f"The cube would have {count:,} channels, and the most is {_MOST_CHANNELS:,}. Check nchan, and the unit of "
            "width."
        )
    span = f"which run from {selected.min() / 1e9:.6g} to {selected.max() / 1e9:.6g} GHz"
    if not ((indices >= -margin) & (indices < count + margin)).any():
        raise DataError(f"The cube holds none of the data, {span}. Check start, width and nchan.")
    if beyond := int(max(indices.min() - margin, 0) + max(count - 1 - indices.max() - margin, 0)):
        log.warning("%d of the cube's %d channels lie beyond the data, %s, and are blank.", beyond, count, span)
    return Spectrum(centre, step, count, asked.veltype)


def _without_velocities(
    asked: Channels, rest: float | None, native_step: float, middle: float
) -> tuple[int | float | None, int | float | None]:
    """The start and the width, in Hz where they were given as velocities."""
    start, width = asked.start, asked.width
    if not (isinstance(start, Velocity) or isinstance(width, Velocity)):
        return start, width
    if not rest:
        raise ParameterError("A start or width in velocity needs restfreq, as the data name no line.")
    if isinstance(start, Velocity):
        start = frequency_at(start.speed, rest, asked.veltype)
        width = -abs(native_step) if width is None else width
    if isinstance(width, Velocity):
        near = start if isinstance(start, float) else middle
        speed = float(velocity_at(np.array(near), rest, asked.veltype)) + width.speed
        width = frequency_at(speed, rest, asked.veltype) - near
    return start, width
