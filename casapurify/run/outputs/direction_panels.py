"""What is drawn of the terms that vary with direction."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.units import format_angle
from casapurify.data.visibilities import Observation
from casapurify.io.plots.in_time import Panel
from casapurify.jones.directions.ionosphere import Screen
from casapurify.jones.directions.light_curves import LightCurves
from casapurify.jones.directions.pointing import Pointing
from casapurify.jones.directions.sightings import Directions, Sightings
from casapurify.jones.directions.source_gains import SourceGains
from casapurify.jones.directions.term import DirectionTerm


def direction_panels(terms: Sequence[DirectionTerm], observation: Observation) -> Iterator[Panel]:
    for term in terms:
        panel = partial(Panel, times=term.times.middles, names=observation.station_names)
        if isinstance(term, Pointing):
            for axis, name in enumerate(("across", "up")):
                yield panel(
                    title=f"Pointing error, {name}", label="Offset (arcsec)", values=60 * term.values[:, axis::2]
                )
        elif isinstance(term, Screen):
            for place in term.scale(term.frequency) * np.eye(2):
                title = f"Ionosphere at {_offset(place)}, less that at the centre"
                yield panel(title=title, label="Phase (deg)", values=np.degrees(_phases_from_centre(term, place)))
        elif isinstance(term, SourceGains):
            title = f"Gain towards {_offset(term.place)}"
            yield panel(title=title, label="Amplitude", values=np.abs(term.gains))
            yield panel(title=title, label="Phase (deg)", values=np.angle(term.gains, deg=True))
    for term in terms:
        if isinstance(term, LightCurves):
            values, names = np.where(np.isfinite(term.errors), 1 + term.values, np.nan), list(map(_offset, term.places))
            yield Panel(
                title="Light curves", label="Flux over its mean", times=term.times.middles, values=values, names=names
            )


def _offset(place: Array) -> str:
    east, north = place.tolist()
    return f"{format_angle(abs(east), 3)} {'EW'[east < 0]}, {format_angle(abs(north), 3)} {'NS'[north < 0]}"


def _phases_from_centre(screen: Screen, place: Array) -> Array:
    """(slot, station), less the stations' mean, which the data cannot see."""
    seen = Sightings.of_all(screen.times.middles, len(screen.positions), np.array([screen.frequency]))
    there, here = screen.phases(seen, Directions(np.array([place, 0 * place]), np.zeros(2, bool)))
    phases = (there - here).reshape(len(screen.times), -1)
    return phases - phases.mean(axis=1, keepdims=True)
