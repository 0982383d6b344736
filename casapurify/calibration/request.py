"""What the user asked to calibrate, and the effects that stand for it."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from casapurify.calibration.effect import Effect
from casapurify.calibration.gains import Gains
from casapurify.calibration.hand_ratio import HandRatio
from casapurify.calibration.interval import Interval
from casapurify.calibration.leakage import Leakage
from casapurify.core.ranks import Ranks
from casapurify.data.stokes import hands_of
from casapurify.errors import DataError, ParameterError
from casapurify.io.observations.syntax import match_names
from casapurify.likelihood.visibility_store import VisibilityStore


@dataclass(frozen=True, eq=False)
class Calibration:
    leakage: str  # stations in CASA's syntax, or '' for none
    mounts: Mapping[str, str]
    feed_offsets: Mapping[str, float]
    selfcal: str  # '', 'p' or 'ap'
    interval: float | None  # seconds; None is from the data
    flux: float | None = None  # in Jy; None keeps the data's own scale

    @property
    def wanted(self) -> bool:
        return bool(self.leakage or self.selfcal)


@dataclass(eq=False)
class Effects:
    """What is solved for, and what the start of the gains has found."""

    gains: Gains | None = None
    hands: HandRatio | None = None
    leakage: Leakage | None = None
    start: dict[str, Any] = field(default_factory=dict)

    @property
    def linearised(self) -> list[Effect]:
        return [effect for effect in (self.gains, self.leakage) if effect]

    @property
    def corrections(self) -> list[Gains | HandRatio | Leakage]:
        """In the order in which they are taken out of the data."""
        return [effect for effect in (self.gains, self.hands, self.leakage) if effect]

    def record(self) -> dict[str, Any]:
        return {key: value for own in self.corrections for key, value in own.record().items()} | self.start


def make_effects(store: VisibilityStore, choices: Calibration, ranks: Ranks) -> Effects:
    observation, found, correlations = store.observation, defaultdict(list), set[str]()
    for chunk in store.uncorrected():
        correlations |= set(chunk.correlations)
        rows = [np.column_stack([chunk.time, chunk.scan, end]) for end in (chunk.antenna1, chunk.antenna2)]
        found[float(chunk.frequencies[0])].append(np.unique(np.concatenate(rows), axis=0))
    everyone = ranks.collect(dict(found))
    schedule = {
        key: np.concatenate([rows for own in everyone for rows in own.get(key, [])]) for key in set().union(*everyone)
    }
    effects, correlations = Effects(), set().union(*ranks.collect(correlations))
    if choices.selfcal:
        interval = Interval(np.inf if choices.interval is None else choices.interval)
        effects.gains = Gains(observation, schedule, interval, choices.selfcal == "ap")
        if {"RR", "LL"} <= correlations:
            effects.hands = HandRatio(observation, schedule, choices.selfcal == "ap")
    if choices.leakage:
        time, _, station = np.concatenate(list(schedule.values())).T
        names = observation.station_names
        try:
            wanted = np.flatnonzero(match_names(choices.leakage, names))
            for name in (*choices.mounts, *choices.feed_offsets):
                if name not in [names[index] for index in wanted]:
                    raise ParameterError(f"mounts or feedoffset names {name!r}, which is not among them")
        except ParameterError as error:
            raise ParameterError(f"leakage={choices.leakage!r}: {error}.") from None
        idle = [names[index] for index in wanted if index not in station]
        if idle and choices.leakage != "*":
            raise DataError(f"leakage names {', '.join(idle)}, with no data in the selection. Take them out.")
        times = {int(index): np.unique(time[station == index]) for index in wanted if names[index] not in idle}
        usual = hands_of(correlations) or "RL"
        effects.leakage = Leakage(observation, times, choices.mounts, choices.feed_offsets, usual)
    return effects
