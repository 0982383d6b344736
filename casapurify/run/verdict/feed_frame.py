"""A test for data that are still in the feeds' frame."""

from dataclasses import replace

import numpy as np

from casapurify.data.stream import Stream
from casapurify.data.visibilities import Visibilities
from casapurify.errors import DataError
from casapurify.jones.chain import Chain
from casapurify.jones.station.feeds import can_be_turned
from casapurify.jones.tables import KnownCalibration
from casapurify.run.verdict.case import Case
from casapurify.run.verdict.verdict import Cause
from casapurify.sky.sky import Sky

# Undoing the rotation must raise the polarized peak by this factor, to at least so many σ.
_CLEARLY_HIGHER = 1.15
_LEAST_PEAK = 10.0
# Polarization is seldom more than this share of the power.
_MOST_UNEXPLAINED = 0.2


def feed_frame(case: Case) -> Cause | None:
    """Polarization that turns with the feeds is smeared out, and so is brighter once that rotation is undone."""
    job, store, dataset = case.channel.job, case.state.store, case.channel.context.dataset
    window = dataset.pieces[0].window
    if job.parang or case.state.task.stokes[:3] != "IQU" or not can_be_turned(window.correlations):
        return None
    # Where Stokes I is no better, the polarized peak is a matter of chance.
    if case.evidence.rms[1:3].max() < case.evidence.rms[0] or case.evidence.unexplained > _MOST_UNEXPLAINED:
        return None
    feeds = job.calibration.feeds(store.observation, dataset.correlations)
    rotation = KnownCalibration([], feeds, dataset.has_mixed_feeds, parang=True)
    as_read = replace(store, calibration=Chain()).corrected
    try:
        undone = _polarized_peak(case, as_read.map(lambda chunk: rotation(chunk, window)))
    except DataError:
        # The file does not say how its feeds turn.
        return None
    if undone < _LEAST_PEAK * case.evidence.sigmas[1] or undone < _CLEARLY_HIGHER * _polarized_peak(case, as_read):
        return None
    return Cause(
        "frame",
        "The polarization turns with the parallactic angle, so the data look as though they are still in the feeds' "
        "frame. Set parang=True.",
    )


def _polarized_peak(case: Case, chunks: Stream[Visibilities]) -> float:
    """Of the dirty image."""
    samples = chunks.map(case.state.store.preparation.products)
    nothing = Sky.empty((case.data.stokes_planes, *case.data.grid.shape))
    dirty = case.data.changed(samples=samples, nuisance=None).fit(nothing, rough=True).residual
    return float(np.hypot(dirty[1], dirty[2]).max())
