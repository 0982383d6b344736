"""The spectra of an image's pixels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array, freeze, largest
from casapurify.core.grid import LIGHT_SPEED, Grid, Window
from casapurify.core.windows import strips, whole
from casapurify.optim.operators.operator import Operator
from casapurify.sky.band import Band, taylor_term
from casapurify.sky.screens_carrier import ScreensCarrier

# A bound on what the polynomial terms add to |d ln(sky) / d ln ν|.
_TERMS_RATE = 1.0


@dataclass(frozen=True, eq=False)
class Screen:
    """A further Faraday depth: its RM (y, x), and the pixels that have it."""

    rm: Array
    support: Array

    def __post_init__(self) -> None:
        freeze(self.rm, self.support)


@dataclass(frozen=True, eq=False)
class Spectra:
    """A band, with the spectral index and the RM of each pixel's carrier: (y, x), or (1, 1) for all alike.

    The band's planes are followed by those of any `further` screens. Each has Q and U in every term, with the same
    index and an RM of its own.

    The measurement equation uses only `at`, `within`, `by_rotation`, `steepness` and the common rotation, so another
    kind of spectrum needs no more than those.
    """

    band: Band
    alpha: Array
    rm: Array
    further: tuple[Screen, ...] = ()

    def __post_init__(self) -> None:
        freeze(self.alpha, self.rm)

    @classmethod
    def flat(cls, band: Band) -> "Spectra":
        return cls(band, np.zeros((1, 1), np.float32), np.zeros((1, 1), np.float32))

    @property
    def planes(self) -> int:
        return self.band.planes + 2 * self.band.terms * len(self.further)

    @property
    def plane_stokes(self) -> str:
        """The Stokes parameter of each plane."""
        return self.band.stokes * self.band.terms + "QU" * self.band.terms * len(self.further)

    @property
    def screens(self) -> list[Screen]:
        """The first, which every pixel has, and the further ones."""
        return [Screen(self.rm, np.ones((1, 1), bool)), *self.further]

    @property
    def linear_planes(self) -> Array:
        """(screen, 2·term): the numbers of each screen's planes of Q and U."""
        return np.flatnonzero([name in "QU" for name in self.plane_stokes]).reshape(-1, 2 * self.band.terms)

    def with_rms(self, maps: Sequence[Array]) -> "Spectra":
        """With a new RM for each screen."""
        further = tuple(replace(screen, rm=rm) for screen, rm in zip(self.further, maps[1:], strict=True))
        return replace(self, rm=maps[0], further=further)

    def by_rotation(self) -> list["Spectra"]:
        """Those of Q and U and those of the other Stokes parameters, if the first rotate."""
        band = self.band
        if not band.rotating:
            return [self]
        others = replace(band, stokes=band.stokes.replace("QU", ""), rotating=False)
        return [
            replace(self, band=replace(band, stokes="QU")),
            Spectra(others, self.alpha, np.zeros((1, 1), np.float32)),
        ]

    def of_screen(self, screen: Screen) -> "Spectra":
        """Those of one screen's Q and U, at every pixel."""
        return Spectra(replace(self.band, stokes="QU"), self.alpha, screen.rm)

    def within(self, window: Window | tuple[Array, Array]) -> "Spectra":
        alpha, rm = (values if values.size == 1 else values[window] for values in (self.alpha, self.rm))
        further = tuple(Screen(screen.rm[window], screen.support[window]) for screen in self.further)
        return Spectra(self.band, alpha, rm, further)

    def carriers_at(self, grid: Grid, places: Array) -> Array:
        """(place, 2): the index and the first screen's RM."""
        return np.column_stack([grid.sampled(values, places) for values in (self.alpha, self.rm)])

    def at(self, frequency: float, less_rm: float = 0.0, observed: bool = True) -> Operator:
        """From the planes to the Stokes parameters that a channel sees, without the rotation of `less_rm`."""
        band = self.band
        first = band.carrier(self.alpha, self.rm, frequency, observed, less_rm)
        if not self.further:
            return first
        shape = self.further[0].rm.shape
        turns = np.empty((len(self.screens), 2, *shape), first.gain.dtype)
        turns[0] = first.turn
        for turn, screen in zip(turns[1:], self.further, strict=True):
            np.multiply(band.turn(screen.rm, frequency, observed, less_rm), screen.support, out=turn)
        factors = np.resize(np.repeat(first.polynomials, len(band.stokes)), self.planes)
        factors[self.linear_planes] = np.repeat(np.asarray(first.polarized), 2)
        return ScreensCarrier(
            stokes=by_plane(np.arange(len(band.stokes)), self),
            factors=factors,
            linear=self.linear_planes,
            gain=np.ascontiguousarray(np.broadcast_to(first.gain, shape)),
            turns=turns,
        )

    def taylor_term(self, planes: Array, frequency: float, order: int) -> Array:
        """The Stokes parameters of some planes at a frequency ν₀, or their Taylor term in (ν − ν₀)/ν₀."""
        stokes = np.empty((len(self.band.stokes), *planes.shape[1:]), np.float32)
        for strip in strips(whole(planes.shape)):
            stokes[:, *strip] = self.within(strip)._taylor_term(planes[:, *strip], frequency, order)
        return stokes

    @property
    def common_rm(self) -> float:
        """The middle of the pixels' RMs."""
        return float(np.mean(self.rm_range))

    @property
    def rm_range(self) -> Array:
        """The lowest and the highest RM of any screen."""
        used = [self.rm, *(screen.rm[screen.support] for screen in self.further)]
        return np.array([min(rm.min(initial=np.inf) for rm in used), max(rm.max(initial=-np.inf) for rm in used)])

    @property
    def separation(self) -> float:
        """The most that the screens of one pixel are apart, in rad/m²."""
        pairs = [(one, other) for count, one in enumerate(self.screens) for other in self.screens[:count]]
        return max((largest((one.rm - other.rm) * one.support * other.support) for one, other in pairs), default=0.0)

    def rotation(self, rm: float, frequencies: Array) -> Array:
        """The cosine and the sine of the angle by which an RM turns Q + iU."""
        return self.band.turn(np.array(rm), frequencies, observed=False).astype(np.float32)

    def steepness(self, lowest_frequency: float, less_rm: float) -> float:
        """A bound on |d ln(sky) / d ln ν|."""
        turning = 4 * largest(self.rm_range - less_rm) * (LIGHT_SPEED / lowest_frequency) ** 2
        # The one changes the amplitude and the other the phase.
        return math.hypot(_TERMS_RATE + largest(self.alpha), turning)

    def _taylor_term(self, planes: Array, frequency: float, order: int) -> Array:
        spectra = self
        if order:
            spectra = self.with_rms([screen.rm.astype(float) for screen in self.screens])
            spectra = replace(spectra, alpha=self.alpha.astype(float))
            planes = planes.astype(float)
        return taylor_term(lambda near: spectra.at(near, observed=False).forward(planes), frequency, order)


def by_plane(values: Array, spectra: Spectra | None) -> Array:
    """From a value for each Stokes parameter to one for each plane."""
    return values[[spectra.band.stokes.index(name) for name in spectra.plane_stokes]] if spectra else values
