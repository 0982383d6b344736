"""The frequency axis of the outputs, and the data that belong to each of its channels."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from casapurify.core.doppler import Velocity, frequency_at, velocity_at
from casapurify.errors import DataError, ParameterError
from casapurify.io.images.cube import Spectrum
from casapurify.io.observations.channel_data import Block, ChannelData, Drift, channels_per_block
from casapurify.io.observations.dataset import Dataset
from casapurify.run.job import Channels

log = logging.getLogger(__name__)

_BLOCK_BYTES = 1e8


def continuum_axis(dataset: Dataset) -> Spectrum:
    """One channel that spans the selection."""
    edges = [
        piece.frequencies + side * piece.window.widths[piece.channels] / 2
        for piece in dataset.pieces
        for side in (-1, 1)
    ]
    low, high = min(map(np.min, edges)), max(map(np.max, edges))
    return Spectrum(float(low + high) / 2, float(high - low) or 1.0, 1)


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
            dataset.observation, frequency_frame=frame or dataset.observation.frequency_frame,
            rest_frequency=asked.rest or dataset.observation.rest_frequency,
        )  # fmt: skip
        dataset, drift = replace(dataset, observation=observation), Drift.of(dataset, frame)
        return cls(dataset, _spectrum(dataset, drift, asked), drift, asked.linear)

    def edges(self, first: int, last: int) -> tuple[float, float]:
        edges = self.spectrum.first + self.spectrum.step * (np.array([first - 0.5, last + 0.5]) - 1e-6)
        return float(edges.min()), float(edges.max())

    def channel(self, index: int, block: Block | None = None) -> ChannelData:
        edges = self.edges(index, index)
        return ChannelData(self.drift.reaching(self.dataset, *edges), self.drift, edges, self.linear, block)

    def channels(self, indices: range, budget: float) -> Iterator[tuple[int, ChannelData]]:
        count = self.spectrum.count
        size = channels_per_block(
            self.drift.reaching(self.dataset, *self.edges(0, count - 1)), count, min(budget, _BLOCK_BYTES)
        )
        for _, members in groupby(indices, lambda index: index // size):
            own = list(members)
            block = Block(self.drift.reaching(self.dataset, *self.edges(own[0], own[-1]))) if len(own) > 1 else None
            yield from ((index, self.channel(index, block)) for index in own)

    def stored_in(self, index: int) -> Dataset:
        """Where a channel's model goes in the files."""
        return self.drift.nearest(self.dataset, *self.edges(index, index))


def _spectrum(dataset: Dataset, drift: Drift, asked: Channels) -> Spectrum:
    """As in tclean, channel numbers count in the first selected window, and a negative width runs backwards."""
    first, rest = dataset.pieces[0], dataset.observation.rest_frequency
    frequencies = first.window.frequencies * drift.first(first)
    native = float(np.median(np.diff(frequencies))) if len(frequencies) > 1 else float(first.window.widths[0])
    everything = np.concatenate([piece.frequencies * drift.first(piece) for piece in dataset.pieces])
    start, width = asked.start, asked.width
    if isinstance(start, Velocity) or isinstance(width, Velocity):
        if not rest:
            raise ParameterError("A start or width in velocity needs restfreq, as the data name no line.")
        if isinstance(start, Velocity):
            start, width = frequency_at(start.speed, rest, asked.veltype), -abs(native) if width is None else width
        if isinstance(width, Velocity):
            near = start if isinstance(start, float) else float(everything.mean())
            width = (
                frequency_at(float(velocity_at(np.array(near), rest, asked.veltype)) + width.speed, rest, asked.veltype)
                - near
            )
    step = width if isinstance(width, float) else native * (width or 1)
    if not step:
        raise DataError("The data give no channel width. Give width as a frequency, such as '1MHz'.")
    if isinstance(start, float):
        centre = start
    else:
        if start is not None and start >= len(frequencies):
            raise DataError(f"start={start} is beyond the {len(frequencies)} channels of spw {first.window.spw}.")
        edge = frequencies[start] if start is not None else min(everything, key=lambda f: f * step)
        centre = float(edge + np.sign(step) * max(abs(step) - abs(native), 0) / 2)
    reach = np.floor((everything - centre) / step + 0.5 + 1e-6)
    count, margin = asked.count or int(reach.max()) + 1, int(abs(native / step) / 2)
    span = f"which run from {everything.min() / 1e9:.6g} to {everything.max() / 1e9:.6g} GHz"
    if not ((reach >= -margin) & (reach < count + margin)).any():
        raise DataError(f"The cube holds none of the data, {span}. Check start, width and nchan.")
    if beyond := int(max(reach.min() - margin, 0) + max(count - 1 - reach.max() - margin, 0)):
        log.warning("%d of the cube's %d channels lie beyond the data, %s, and are blank.", beyond, count, span)
    return Spectrum(centre, step, count, asked.veltype)
