"""The primary beam as a Jones term: of a mosaic's pointings, of a mixed array, or of one pointing across a band."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casapurify.core.arrays import Array, largest
from casapurify.core.grid import Grid, Window
from casapurify.core.windows import corner_of, shape_of, strips, whole
from casapurify.data.views import SINGLE_DISH
from casapurify.data.visibilities import Rows
from casapurify.jones.beams.primary_beam import Pattern
from casapurify.jones.responses import Gain
from casapurify.jones.term import DirectionalTerm, Response, Varies
from casapurify.optim.operators.operator import Operator

# Where a model says that a beam is nil, it only means too weak to know.
_FAINTEST = 1e-4
# Towards its null, a lone beam is not known well enough to tell how it changes with frequency. That change is faded out
# from this gain down to half of it. A mosaic is solved down to the second figure.
_TRUSTED = 0.05
# Views whose beams differ by less than this are alike.
_ALIKE = 2e-3
_CACHE_BYTES = 4e8
# The side of a view's window is a multiple of this, which the FFTs like.
_SIDE_STEP = 16
# A mosaic's best sensitivity is looked for at about this many of its pointings, besides the pixels.
_CENTRES_TRIED = 30


class Beams(DirectionalTerm):
    """A view is the rows of one pointing and one pair of kinds of dish. Each has a power pattern b.

    The unknown is the sky times `pb` = √(Σ w·b²), whose noise is flat. A view then sees it times b/pb.
    `weights` are the views' shares w of the data, and `frequencies` sample the band evenly. A mosaic's `pb` is scaled
    to a peak of one. `limit` is the lowest gain at which the user wants the true sky.
    """

    polarizes = False
    # That of a beam's flank.
    steepness = 4.0

    def __init__(
        self,
        grid: Grid,
        patterns: dict[int, Pattern],
        *,
        weights: Mapping[int, float],
        frequencies: Array,
        is_mosaic: bool,
        limit: float,
    ) -> None:
        self.grid = grid
        self.frequency = float(frequencies.mean())
        self.varies_with = Varies.DIRECTION | Varies.FREQUENCY | (Varies.POINTING if is_mosaic else Varies.NOTHING)
        self._patterns = patterns
        self._frequencies = frequencies
        self._is_mosaic = is_mosaic
        self._limit = limit
        self._weights = {view: weight / sum(weights.values()) for view, weight in weights.items() if weight}
        self._gains: dict[tuple[float, ...], Array] = {}

        squares = np.zeros(grid.shape, np.float32)
        for view, weight in self._weights.items():
            for strip, places in self._strips(self.window(view, main_lobe=False)):
                for frequency in frequencies:
                    squares[strip] += weight / len(frequencies) * patterns[view].power(places, frequency) ** 2
        if is_mosaic:
            centres = np.array([patterns[view].extent(self.frequency)[0] for view in self._weights])
            best_centre = self._unscaled_pb(centres[:: len(centres) // _CENTRES_TRIED + 1]).max()
            self.sensitivity = max(float(squares.max()), float(best_centre**2))
        squares /= np.float32(self.sensitivity)
        self.pb = np.sqrt(squares, out=squares)

    @property
    def reach(self) -> Array:
        """(y, x): where the sky can be solved for."""
        return self.pb >= (min(self._limit, _TRUSTED / 2) if self._is_mosaic else -np.inf)

    def __getstate__(self) -> dict[str, object]:
        """A cube keeps each channel's term on disk, without the gains that it has worked out."""
        return {**self.__dict__, "_gains": {}}

    def with_single_dish(self, pattern: Pattern) -> "Beams":
        """With one more view, which has no part in `pb`."""
        other = copy(self)
        other._patterns = {**self._patterns, SINGLE_DISH: pattern}
        return other

    def responses(self, rows: Rows) -> Iterator[tuple[Array | None, Response]]:
        yield None, self.mean_response(rows.view)

    def mean_response(self, view: int) -> Response:
        return _View(self, view)

    def is_known_on(self, grid: Grid) -> bool:
        return grid == self.grid

    def acts_on(self, spectral: bool) -> bool:
        return spectral or SINGLE_DISH in self._patterns or not self._views_are_alike

    def window(self, view: int, main_lobe: bool) -> Window:
        centre, radius = self._patterns[view].extent(float(self._frequencies.min()), main_lobe)
        if not (self._is_mosaic and np.isfinite(radius)):
            return whole(self.grid.shape)
        half = _SIDE_STEP / 2 * np.ceil(2 * radius / np.array([self.grid.dy, self.grid.dx]) / _SIDE_STEP)
        corners = np.rint(self.grid.pixels_of(centre)) + [-half, half]
        (top, left), (bottom, right) = np.clip(corners, 0, self.grid.shape).astype(int).tolist()
        return slice(top, bottom), slice(left, right)

    def gain(self, view: int, frequency: float, window: Window) -> Array:
        """b/pb, as (y, x) on a window."""
        key = (view, frequency, *corner_of(window), *shape_of(window))
        if (gain := self._gains.get(key)) is None:
            pattern = self._patterns[view]
            power = np.concatenate([pattern.power(places, frequency) for _, places in self._strips(window)])
            gain = self._over_pb(view, power, self.pb[window]).astype(np.float32)
            if gain.nbytes + sum(kept.nbytes for kept in list(self._gains.values())) < _CACHE_BYTES:
                self._gains[key] = gain
        return gain

    def gain_at(self, view: int, places: Array, frequencies: Array) -> Array:
        """b/pb, as (channel, place)."""
        inside, pb, powers = self.grid.contains(places), self.pb_at(places), self.power_at(view, places, frequencies)
        beyond = 0 if view == SINGLE_DISH else np.maximum(np.abs(powers), _FAINTEST)
        return self._over_pb(view, np.where(inside, powers, beyond), pb)

    def pb_at(self, places: Array) -> Array:
        inside = self.grid.contains(places)
        pb = self.grid.sampled(self.pb, places)
        if not inside.all():
            pb[~inside] = self._unscaled_pb(places[~inside]) / np.sqrt(self.sensitivity)
        return pb

    def power_at(self, view: int, places: Array, frequencies: Array) -> Array:
        """b, as (channel, place)."""
        return np.array([self._patterns[view].power(places, frequency) for frequency in frequencies])

    @cached_property
    def _views_are_alike(self) -> bool:
        """Whether, at one frequency, every view sees what `pb` says."""
        if self._is_mosaic or len(self._weights) == 1:
            return not self._is_mosaic
        trusted = self.pb >= self._limit
        gains = (self.gain(view, self.frequency, whole(self.grid.shape)) for view in self._weights)
        return all(largest(gain[trusted] - 1) < _ALIKE for gain in gains)

    def _over_pb(self, view: int, power: Array, pb: Array) -> Array:
        if view == SINGLE_DISH:
            return power / np.maximum(pb, self._limit)
        gain = power / np.maximum(pb, _FAINTEST)
        if self._is_mosaic:
            return gain
        trust = np.clip(2 * pb / min(self._limit, _TRUSTED) - 1, 0, 1)
        return 1 + trust * (gain - 1)

    def _unscaled_pb(self, places: Array) -> Array:
        squares = (
            weight * np.maximum(self._patterns[view].power(places, frequency) ** 2, _FAINTEST**2)
            for view, weight in self._weights.items()
            for frequency in self._frequencies
        )
        return np.sqrt(sum(squares) / len(self._frequencies))

    def _strips(self, window: Window) -> Iterator[tuple[Window, Array]]:
        """Each with its places (y, x, 2)."""
        east, north = self.grid.east[:, window[1]], self.grid.north
        for strip in strips(window):
            yield strip, np.moveaxis(np.array(np.broadcast_arrays(east, north[strip[0]])), 0, -1)


@dataclass(frozen=True, eq=False)
class _View:
    beams: Beams
    view: int

    is_complex = False

    def on_pixels(self, window: Window, frequency: float | None) -> Operator:
        return Gain(self.beams.gain(self.view, frequency or self.beams.frequency, window))

    def on_points(self, places: Array, frequencies: Array | None) -> Operator:
        frequencies = np.array([self.beams.frequency]) if frequencies is None else frequencies
        return Gain(self.beams.gain_at(self.view, places, frequencies))
