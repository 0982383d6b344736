"""Which terms of the signal chain some data could measure."""

import numpy as np

from casapurify.calibration.request import Calibration
from casapurify.data.stokes import hands_of
from casapurify.errors import DataError
from casapurify.jones.schedule import Schedule
from casapurify.jones.signal.bandpass import Bandpass
from casapurify.jones.signal.cross_phase import CrossPhase
from casapurify.jones.signal.delay import Delay
from casapurify.jones.signal.dterms import DTerms, LinearDTerms
from casapurify.jones.signal.gain import Gain
from casapurify.jones.signal.slots import ChannelSlots, TimeSlots
from casapurify.jones.signal.term import FeedTerm
from casapurify.jones.station.feeds import AMPLE_ROTATION, Feeds, rms_turn
from casapurify.jones.station.interval import Interval


class Candidates:
    """The `terms` that the user allows, at their starting values, for a sky of these Stokes parameters.

    With no `feeds`, the terms are solved in the data's frame.
    """

    def __init__(
        self, choices: Calibration, schedule: Schedule, stokes: str, *, sky_is_given: bool, is_mosaic: bool
    ) -> None:
        self.schedule = schedule
        self._choices = choices
        correlations = schedule.correlations
        has_hands = all(len(name) == 2 for name in correlations)
        has_both_hands = {"RR", "LL"} <= correlations or {"XX", "YY"} <= correlations
        is_polarized = has_hands and {"Q", "U"} <= set(stokes) and bool(correlations & {"RL", "XY"})
        is_circular = hands_of(correlations) == "RL"
        self.is_for_intensity = not (has_hands and has_both_hands and (is_circular or "Q" in stokes))
        """With linear feeds, the hands' ratio cannot be told from a Q that is not imaged."""
        self.need_given_sky = ""
        """The letters of the terms that only the user's own sky can measure."""
        self.feeds: Feeds | None = None
        self._obstacles: dict[str, str] = {}

        turn = 0.0
        if not is_polarized:
            self._obstacles |= dict.fromkeys("DX", "that needs tpolsara, and data with cross-hands")
        else:
            try:
                turn = _usual_turn(feeds := choices.feeds(schedule.observation, correlations), schedule)
                self.feeds = feeds
            except DataError as error:
                self._obstacles |= dict.fromkeys("DX", f"the feeds' angles are unknown. {str(error).removesuffix('.')}")
        is_linear = self.feeds is not None and "XY" in self.feeds.hands
        if not (is_linear and turn > AMPLE_ROTATION):
            self.need_given_sky = "X"
            if not (sky_is_given and choices.names_terms):
                self._obstacles.setdefault("X", "with these feeds that needs a polarized startmodel")
        if len(schedule.frequencies) == 1:
            self._obstacles |= dict.fromkeys("KB", "the data have one channel")

        setting = len(schedule.station_names), choices.reference_in(schedule)
        channels = ChannelSlots(schedule)
        self.bandpass = Bandpass(channels, *setting)
        dterms = (LinearDTerms if is_linear else DTerms)(channels, *setting)
        gain = Gain(TimeSlots(schedule, Interval(choices.interval or 0.0)), *setting)
        self._all: list[FeedTerm] = [
            # In a mosaic, an amplitude that changes with time trades against the brightness of each pointing.
            gain.holding_all() if is_mosaic else gain,
            Delay(channels, *setting),
            self.bandpass,
            dterms if turn > AMPLE_ROTATION else dterms.holding_all(),
            CrossPhase(channels, *setting),
        ]
        self.terms = [
            term.for_intensity() if self.is_for_intensity else term
            for term in self._all
            if term.letter in choices.letters and term.letter not in self._obstacles
        ]

    def remarks(self, solved: str) -> list[str]:
        """Given the letters of the `solved` terms: on those that the user has named in vain, or on getting none."""
        no_evidence = "the data show no sign of an error, or the field is too faint to show one"
        if not self._choices.names_terms:
            return [] if solved or self._choices.leakage else [f"No calibration was solved, because {no_evidence}."]
        return [
            f"The {term.name} ({term.letter}) stayed off, because {self._obstacles.get(term.letter, no_evidence)}."
            for term in self._all
            if term.letter in self._choices.letters and term.letter not in solved
        ]


def _usual_turn(feeds: Feeds, schedule: Schedule) -> float:
    """The median over the stations of the rms change of their field angles."""
    window = max(schedule.windows.values(), key=lambda window: len(window.time))
    angles = feeds.angles(window.time, window.station)
    return float(np.median([rms_turn(angles[window.station == station]) for station in np.unique(window.station)]))
