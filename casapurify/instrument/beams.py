"""The beams of a mosaic's pointings, of a mixed array's baselines, or of one pointing across a wide band."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window
from casapurify.core.tile import corner_of, shape_of
from casapurify.data.views import SINGLE_DISH
from casapurify.instrument.primary_beam import Pattern

# Where a model says that a beam is nil, it only means too weak to know.
_FAINTEST = 1e-4
_CACHE_BYTES = 4e8
_SIDE_STEP, _STRIP = 16, 1 << 15


class Beams:
    """The unknown is the sky times `pb` = √(Σ w·b²), whose noise is flat. A view then sees it times b/pb.

    `weights` are the views' shares of the data, and `frequencies` sample the band evenly. A mosaic's `pb` is scaled to
    a peak of one, and `share` is then the part of all the weight that sees the best pixel.
    """

    def __init__(
        self, grid: Grid, patterns: dict[int, Pattern], weights: Mapping[int, float], frequencies: Array,
        is_mosaic: bool, limit: float,
    ) -> None:  # fmt: skip
        self.grid, self.is_mosaic, self._limit = grid, is_mosaic, limit
        self._patterns, self._frequencies = patterns, frequencies
        self.frequency = float(frequencies.mean())
        self._weights = {view: weight / sum(weights.values()) for view, weight in weights.items() if weight}
        squares = np.zeros(grid.shape, np.float32)
        for view, weight in self._weights.items():
            for strip, places in self._strips(self.window(view)):
                for frequency in frequencies:
                    squares[strip] += weight / len(frequencies) * patterns[view].power(places, frequency) ** 2
        self.share = 1.0
        if is_mosaic:
            centres = np.array([self._patterns[view].extent(self.frequency)[0] for view in self._weights])
            self.share = max(float(squares.max()), float(self._exact(centres[:: len(centres) // 30 + 1]).max() ** 2))
        self.pb = np.sqrt(np.divide(squares, np.float32(self.share), out=squares), out=squares)
        self._gains: dict[tuple[float, ...], Array] = {}
        self._last: tuple[bytes, Array] = b"", np.zeros(0)

    def matter(self, spectral: bool) -> bool:
        """A flat sky under one beam needs none of this: it is simply solved for as it appears."""
        return spectral or self.has_single_dish or not self._are_alike

    @cached_property
    def _are_alike(self) -> bool:
        """Whether, at one frequency, every view sees what `pb` says."""
        seen = self.pb >= self._limit
        return not self.is_mosaic and (
            len(self._weights) == 1
            or all(np.abs(self.gain(view, self.frequency) - 1)[seen].max(initial=0) < 2e-3 for view in self._weights)
        )

    def add_single_dish(self, window: Pattern) -> None:
        """A view that has no part in `pb`."""
        self._patterns[SINGLE_DISH] = window

    @property
    def has_single_dish(self) -> bool:
        return SINGLE_DISH in self._patterns

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_gains": {}}

    def gain(self, view: int, frequency: float, window: Window | None = None) -> Array:
        """On the view's window, or on a part of it."""
        window = window or self.window(view)
        if (gain := self._gains.get(key := (view, frequency, *corner_of(window), *shape_of(window)))) is None:
            gain = self._gain(view, frequency, window)
            if gain.nbytes + sum(own.nbytes for own in list(self._gains.values())) < _CACHE_BYTES:
                self._gains[key] = gain
        return gain

    def window(self, view: int, main_lobe: bool = False) -> Window:
        """The pixels under a view's beam, or under its main lobe."""
        centre, radius = self._patterns[view].extent(float(self._frequencies.min()), main_lobe)
        if not (self.is_mosaic and np.isfinite(radius)):
            return slice(0, self.grid.ny), slice(0, self.grid.nx)
        half = _SIDE_STEP / 2 * np.ceil(2 * radius / np.array([self.grid.dy, self.grid.dx]) / _SIDE_STEP)
        low, high = (
            np.clip(np.rint(self.grid.pixels_of(centre)) + [-half, half], 0, self.grid.shape).astype(int).tolist()
        )
        return slice(low[0], high[0]), slice(low[1], high[1])

    def gain_at(self, view: int, places: Array, frequencies: Array) -> Array:
        """(channel, place). It is zero for a point on the image but beyond the view's window."""
        key, pb = self._last
        inside = self.grid.contains(places)
        if key != places.tobytes():
            pb = self.grid.sampled(self.pb, places)
            if not inside.all():
                pb[~inside] = self._exact(places[~inside]) / np.sqrt(self.share)
            self._last = places.tobytes(), pb
        pattern, covered = self._patterns[view], np.ones(len(places), bool)
        for pixel, own in zip(self.grid.nearest(places), self.window(view), strict=True):
            covered &= (pixel >= own.start) & (pixel < own.stop)
        powers = np.array([pattern.power(places, frequency) for frequency in frequencies])
        if view == SINGLE_DISH:
            return powers * inside / np.maximum(pb, self._limit)
        return self._over(np.where(inside, powers, np.maximum(np.abs(powers), _FAINTEST)), pb) * (covered | ~inside)

    def _gain(self, view: int, frequency: float, window: Window) -> Array:
        power = np.concatenate([self._patterns[view].power(own, frequency) for _, own in self._strips(window)])
        pb = self.pb[window]
        return (power / np.maximum(pb, self._limit) if view == SINGLE_DISH else self._over(power, pb)).astype(
            np.float32
        )

    def _strips(self, window: Window) -> Iterator[tuple[Window, Array]]:
        """Of a window's rows, which stay in the cache, each with its places (y, x, 2)."""
        (rows, columns), east, north = window, self.grid.east[:, window[1]], self.grid.north
        height = _STRIP // max(east.size, 1) + 1
        for top in range(rows.start, max(rows.stop, rows.start + 1), height):
            own = slice(top, min(top + height, rows.stop))
            yield (own, columns), np.moveaxis(np.array(np.broadcast_arrays(east, north[own])), 0, -1)

    def _over(self, power: Array, pb: Array) -> Array:
        """Below its limit a lone beam is not known well enough to tell how it changes with frequency."""
        return np.where(self.is_mosaic | (pb >= self._limit), power / np.maximum(pb, _FAINTEST), 1)

    def _exact(self, places: Array) -> Array:
        squares = (
            weight * np.maximum(self._patterns[view].power(places, frequency) ** 2, _FAINTEST**2)
            for view, weight in self._weights.items()
            for frequency in self._frequencies
        )
        return np.sqrt(sum(squares) / len(self._frequencies))
