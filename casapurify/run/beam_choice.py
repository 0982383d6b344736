"""The beams that a job asks for, and the single dish's data that join them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam, convolve
from casapurify.core.grid import Grid
from casapurify.data.stokes import Products
from casapurify.data.views import Views
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError
from casapurify.instrument.beams import Beams
from casapurify.instrument.dishes import Dish
from casapurify.instrument.primary_beam import (
    OWN,
    Pattern,
    Sampled,
    aimed,
    dish_diameter,
    is_model,
    sampled,
    station_dishes,
)
from casapurify.io.observations.dataset import Dataset
from casapurify.likelihood.data_statistics import DataStatistics
from casapurify.likelihood.single_dish import short_spacings
from casapurify.run.user_images import UserImages

log = logging.getLogger(__name__)

# The beam is never divided out where it is weaker than this, whatever pblimit says.
_WEAKEST_BEAM = 1e-3
# A band is sampled for its mean beam at steps of this share of the frequency.
_BAND_STEP = 0.1
# VLBI's dishes all differ, and its fields are so small that it does not matter.
_MOST_KINDS = 3


def with_kinds_of_dish(dataset: Dataset, choice: str) -> Dataset:
    if not (choice and is_model(choice)):
        return dataset
    dishes = station_dishes(choice, dataset.observation)
    kinds = list(dict.fromkeys(dishes))
    if len(kinds) > _MOST_KINDS:
        log.info("The primary beam is %s, the median of %d kinds of dish", _usual(dishes), len(kinds))
        return dataset
    log.info("The primary beam is %s", " and ".join(map(str, kinds)))
    numbers = np.array([dishes.index(dish) for dish in dishes]) if len(kinds) > 1 else None
    return replace(dataset, views=Views(dataset.views.pointings, numbers))


@dataclass(frozen=True, eq=False)
class BeamChoice:
    """`name` and `pblimit` are the user's."""

    name: str
    pblimit: float
    views: Views
    statistics: DataStatistics
    grid: Grid
    observation: Observation

    def beams(self, images: UserImages) -> Beams:
        if is_model(self.name):
            return self._of_model(self.name)
        return self._of(lambda _: sampled(images.image(Path(self.name).expanduser()), self.grid, images.centre))

    def pattern(self, beams: Beams) -> Array:
        """(y, x), with NaN below the limit."""
        return np.where(beams.pb >= self._limit, beams.pb, np.nan)

    def own_pattern(self) -> Array:
        """For a job that names none: the telescope's own if the data tell it, or else one."""
        return self.pattern(self._of_model(OWN)) if dish_diameter(self.observation) else np.ones((1, 1), np.float32)

    @property
    def _limit(self) -> float:
        return max(abs(self.pblimit), _WEAKEST_BEAM)

    def _of_model(self, name: str) -> Beams:
        dishes, views = station_dishes(name, self.observation), self.views

        def pattern_of(view: int) -> Pattern:
            pointing, *ends = views.describe(view)
            first, second = (_usual(dishes) if views.kinds is None else dishes[end] for end in ends)
            return aimed(first, second, pointing, self.observation.centre)

        return self._of(pattern_of)

    def _of(self, pattern_of: Callable[[int], Pattern]) -> Beams:
        (frequencies, shares), weights = self.statistics.channels, self.statistics.views
        count = int(np.log(frequencies[-1] / frequencies[0]) / _BAND_STEP) + 1 if self.name else 1
        parts = np.minimum((np.cumsum(shares) - shares / 2) * count, count - 1).astype(int)
        means = np.array(
            [np.average(frequencies[parts == part], weights=shares[parts == part]) for part in np.unique(parts)]
        )
        patterns = {view: pattern_of(view) for view in weights}
        return Beams(self.grid, patterns, weights, means, len(self.views.pointings) > 1, self._limit)


def single_dish_data(
    path: Path, beams: Beams, support: Array, statistics: DataStatistics, observation: Observation, images: UserImages
) -> Products:
    """It also tells the `beams` of the dish's view: the sky within a window that falls off where either one ends."""
    image, grid, frequency = images.image(path), beams.grid, statistics.frequency
    if image.beams is None or image.steps is None or "I" not in image.stokes:
        raise DataError(f"The sdimage {path} needs Stokes I, a pixel size and a beam in its header.")
    channel = image.nearest_channel(frequency)
    beam, plane = Beam(*image.beams[channel]), image.planes("I", frequency)[0]
    scale = image.jansky_per_pixel(frequency) * grid.dx * grid.dy / abs(image.steps[0] * image.steps[1])
    values = image.sampled_on(plane, grid, observation.centre, order=3) * scale
    covered = support & (image.sampled_on(np.asarray(plane != 0, np.float32), grid, observation.centre, order=0) > 0)
    window = np.clip(2 * convolve(covered.astype(np.float32), beam, grid, conserve_flux=True) - 1, 0, 1) * covered
    if not window.max() > 0.5:
        raise DataError(
            f"The sdimage {path} does not cover a few of its beams within this field. Check its coordinates."
        )
    if image.frequencies is not None and not 0.8 < image.frequencies[channel] / frequency < 1.25:
        log.warning(
            "The sdimage is at %.4g GHz and is taken as it is, at %.4g GHz.",
            image.frequencies[channel] / 1e9,
            frequency / 1e9,
        )
    beams.add_single_dish(Sampled(window[None], np.zeros(1), grid))
    nearest = float(statistics.channels[0, np.abs(statistics.channels[0] - frequency).argmin()])
    return short_spacings(
        values, window, beam.covariance, grid, nearest, len(statistics.weights), statistics.weight * beams.share
    )


def _usual(dishes: list[Dish]) -> Dish:
    return sorted(dishes, key=lambda dish: dish.diameter)[len(dishes) // 2]
