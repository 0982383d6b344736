"""The primary beams that a job asks for."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.data.statistics import DataStatistics
from casapurify.data.views import Views
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError
from casapurify.io.observations.dataset import Dataset
from casapurify.jones.beams.dishes import Dish
from casapurify.jones.beams.primary_beam import (
    TELESCOPE,
    Pattern,
    aimed,
    dish_diameter,
    is_model,
    sampled,
    station_dishes,
)
from casapurify.jones.beams.term import Beams
from casapurify.jones.beams.voltage import CubeVoltage, RoundVoltage
from casapurify.jones.directions.effects import StationBeams
from casapurify.jones.station.feeds import Feeds
from casapurify.run.inputs.jones_beams import JonesBeams
from casapurify.run.inputs.user_images import UserImages

log = logging.getLogger(__name__)

# The beam is never divided out where it is weaker than this, whatever pblimit says.
_WEAKEST_BEAM = 1e-3
# A band is sampled for its mean beam at steps of this share of the frequency.
_BAND_STEP = 0.1
# VLBI's dishes all differ, and its fields are so small that it does not matter.
_MOST_KINDS = 3


def with_kinds_of_dish(dataset: Dataset, choice: str, voltages: Sequence[CubeVoltage]) -> Dataset:
    """So that baselines between different kinds of dish have different views. `voltages` are those of Jones beams."""
    if len(set(voltages)) > 1:
        return replace(
            dataset, views=Views(dataset.views.pointings, np.array([voltages.index(each) for each in voltages]))
        )
    if not (choice and is_model(choice)):
        return dataset
    dishes = station_dishes(choice, dataset.observation)
    kinds = list(dict.fromkeys(dishes))
    if len(kinds) > _MOST_KINDS:
        log.info("The primary beam is %s, the median of %d kinds of dish", _median_dish(dishes), len(kinds))
        return dataset
    log.info("The primary beam is %s", " and ".join(map(str, kinds)))
    numbers = np.array([dishes.index(dish) for dish in dishes]) if len(kinds) > 1 else None
    return replace(dataset, views=Views(dataset.views.pointings, numbers))


@dataclass(frozen=True, eq=False, kw_only=True)
class BeamChoice:
    """`name` and `pblimit` are the user's."""

    name: str
    pblimit: float
    views: Views
    statistics: DataStatistics
    grid: Grid
    observation: Observation
    cubes: JonesBeams | None = None

    def beams(self, images: UserImages) -> Beams:
        if self.cubes:
            return self._of_patterns(self.cubes.pattern)
        if is_model(self.name):
            return self._of_model(self.name)
        pattern = sampled(images.image(Path(self.name).expanduser()), self.grid, images.centre)
        return self._of_patterns(lambda view: pattern)

    def of_stations(self, feeds: Feeds) -> StationBeams | None:
        """Their voltages, unless the beam is only an image or the dishes' angles are unknown."""
        if self.cubes:
            return self.cubes.stations
        if not is_model(self.name):
            return None
        dishes = station_dishes(self.name, self.observation)
        dishes = [_median_dish(dishes)] * len(dishes) if self.views.kinds is None else dishes
        voltages = {dish: RoundVoltage(dish) for dish in dishes}
        beams = StationBeams(
            voltages=[voltages[dish] for dish in dishes], feeds=feeds, views=self.views, centre=self.observation.centre
        )
        try:
            kinds = np.unique(beams.stand_ins)
            feeds.angles(np.full(len(kinds), self.observation.start), kinds)
        except DataError:
            return None
        return beams

    def pattern(self, beams: Beams) -> Array:
        """(y, x), with NaN below the limit."""
        return np.where(beams.pb >= self._limit, beams.pb, np.nan)

    def telescope_pattern(self) -> Array:
        """For a job that names no beam: the telescope's if the data tell it, and else one."""
        return (
            self.pattern(self._of_model(TELESCOPE)) if dish_diameter(self.observation) else np.ones((1, 1), np.float32)
        )

    @property
    def _limit(self) -> float:
        return max(abs(self.pblimit), _WEAKEST_BEAM)

    def _of_model(self, name: str) -> Beams:
        dishes = station_dishes(name, self.observation)

        def pattern_of(view: int) -> Pattern:
            pointing, *ends = self.views.describe(view)
            first, second = (_median_dish(dishes) if self.views.kinds is None else dishes[end] for end in ends)
            return aimed(first, second, pointing, self.observation.centre)

        return self._of_patterns(pattern_of)

    def _of_patterns(self, pattern_of: Callable[[int], Pattern]) -> Beams:
        return Beams(
            self.grid,
            {view: pattern_of(view) for view in self.views.all()},
            weights=self.statistics.views,
            frequencies=self._band_samples(),
            is_mosaic=len(self.views.pointings) > 1,
            limit=self._limit,
        )

    def _band_samples(self) -> Array:
        """The mean frequencies of some parts of the band that have equal weight."""
        frequencies, shares = self.statistics.frequencies, self.statistics.channel_shares
        count = int(np.log(frequencies[-1] / frequencies[0]) / _BAND_STEP) + 1 if self.name else 1
        parts = np.minimum((np.cumsum(shares) - shares / 2) * count, count - 1).astype(int)
        return np.array(
            [np.average(frequencies[parts == part], weights=shares[parts == part]) for part in np.unique(parts)]
        )


def _median_dish(dishes: list[Dish]) -> Dish:
    return sorted(dishes, key=lambda dish: dish.diameter)[len(dishes) // 2]
