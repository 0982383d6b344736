"""The output images that need no model."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import common_beam
from casapurify.io.images.cube import Cube, Deferred
from casapurify.run.job import Job
from casapurify.run.pipeline import Result
from casapurify.run.results import ChannelImage


class PlainImages:
    """`first` is the result's first channel with data. A cube that is smaller than its grid is the `tile` of one."""

    def __init__(self, job: Job, result: Result) -> None:
        self._job, self._result = job, result
        beams = [channel.beam if channel else None for channel in result.channels]
        self._widest = common_beam([beam for beam in beams if beam])
        # A blank channel still needs a beam in the header.
        self.beams = [beam if beam and job.restoringbeam != "common" else self._widest for beam in beams]
        self.first = next(channel for channel in result.channels if channel)
        self.tile = self.first.canvas.tile

    def plain(self, channel: ChannelImage) -> Iterator[tuple[str, Cube]]:
        def pattern(plane: Callable[[], Array]) -> Cube:
            return self._cube(Deferred((1, len(channel.psf), *self.tile.field), plane), "", beams=False)

        def beam() -> Array:
            return channel.own_beam() if channel.pb is None else channel.pb

        residual = channel.residual[None] if channel.pb is None else channel.residual * self._blank(channel)
        yield "residual", self._cube(residual, "Jy/beam")
        yield "psf", self._cube(channel.psf[None], "Jy/beam")
        yield "pb", pattern(beam)
        yield "mask", pattern(lambda: np.ones(1, bool) if channel.support is None else channel.support)
        weights = self._cube(channel.weights[None, :, None, None], "", beams=False)
        yield "sumwt", replace(weights, grid=self._result.grid.resized(1, 1))
        if self._job.mosaic:
            yield "weight", pattern(lambda: beam() ** 2)

    def _blank(self, channel: ChannelImage) -> Array:
        """One, or NaN where the beam is too weak. As in tclean, a negative pblimit blanks nothing."""
        seen = np.ones((1, 1), bool) if channel.pb is None else np.isfinite(self.tile.cut(channel.pb))
        return np.where(seen | (self._job.pblimit < 0), 1, np.nan).astype(np.float32)[None, None]

    def _cube(self, data: Array | Deferred, unit: str, beams: bool = True) -> Cube:
        job, result = self._job, self._result
        return Cube(
            data, unit, job.stokes, result.grid, result.spectrum, result.dataset.observation,
            self.beams if beams else [], history=job.history,
        )  # fmt: skip
