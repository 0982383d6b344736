"""Models of format 2, in which a point beyond `pblimit` has the spectrum that it appears with through the beam."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.io.output_set import OutputSet
from casapurify.jones.beams.term import Beams
from casapurify.run.context import Channel
from casapurify.run.job import Job
from casapurify.run.stored_spectra import stored_format
from casapurify.sky.component import pattern_at
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky

# The beam's change with frequency is not divided out where the beam is this much weaker than on average.
_LEAST_GAIN = 0.05


def starts_from_older_model(job: Job) -> bool:
    formats = [stored_format(OutputSet(job.imagename).path("model"))] if job.restart else [None]
    if formats == [None]:
        formats = list(map(stored_format, job.startmodels))
    return 2 in formats


def with_beam_taken_out(sky: Sky, channel: Channel) -> Sky:
    """The beam's change with frequency is now applied to those points too, so it is divided out of their spectra."""
    beams, points, band = channel.equation.chain.first(Beams), sky.points, sky.points.band
    if beams is None or channel.pb is None or band is None or channel.equation.is_mosaic:
        return sky
    is_beyond = np.isnan(pattern_at(channel.pb, channel.context.grid, points.places))
    beyond = points[is_beyond]
    view = next(iter(channel.store.statistics.views))

    def gain(frequency: float) -> Array:
        return np.maximum(beams.gain_at(view, beyond.places, np.array([frequency]))[0], _LEAST_GAIN)

    low, high = band.pivot * np.exp([-band.spread, band.spread])
    carriers = beyond.carriers[:, :2] - np.outer(np.log(gain(high) / gain(low)) / (2 * band.spread), [1, 0])
    fluxes = band.fitted(lambda frequency: beyond.at(frequency).fluxes / gain(frequency), *carriers.T)
    return sky.with_points(Points.joined([points[~is_beyond], Points(fluxes, beyond.places, beyond.spreads, carriers)]))
