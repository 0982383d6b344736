"""How a sky may change across the observed band."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED

MOST_TERMS = 5
_NODES = 12


@dataclass(frozen=True, eq=False)
class Band:
    """S(ν) = (ν/pivot)^α · Σ_k p_k(ν)·x_k, and Q + iU is also times exp(2i·RM·(λ² − ⟨λ²⟩))·sinc(RM·δλ²).

    The p_k are the polynomials that are orthonormal under the channels' weights: in ln ν, but in λ² for Q and U that
    rotate. For a fixed carrier, α and
    RM, the sky is linear in its planes x: each Stokes parameter of the first term, then each of the next. The carrier
    is scaled to a mean square of one, so that every plane has the noise of the dirty image.
    """

    channels: Array  # (3, channel): rising frequencies, their shares of the weight, and their widths
    stokes: str
    terms: int
    rotating: bool = False
    lossy: bool = True
    """Whether the channels average the rotation over their widths."""

    @cached_property
    def pivot(self) -> float:
        return float(np.exp(self.mean(np.log(self.channels[0]))))

    @cached_property
    def spread(self) -> float:
        """The rms of ln ν."""
        return float(np.sqrt(self.mean(np.log(self.channels[0] / self.pivot) ** 2)))

    @cached_property
    def squares(self) -> Array:
        """λ² of each channel."""
        return (LIGHT_SPEED / self.channels[0]) ** 2

    @cached_property
    def mean_square(self) -> float:
        return self.mean(self.squares)

    @cached_property
    def square_spread(self) -> float:
        return float(np.sqrt(self.mean((self.squares - self.mean_square) ** 2)))

    @property
    def resolution(self) -> float:
        """The FWHM in Faraday depth (Brentjens & de Bruyn 2005)."""
        return float(2 * np.sqrt(3) / np.ptp(self.squares))

    @property
    def deepest(self) -> float:
        """The RM that turns the EVPA by 90° from a typical channel to the next."""
        frequencies, _, widths = self.channels
        return float(
            np.pi / 2 / np.median(2 * self.squares * np.maximum(widths, np.median(np.diff(frequencies))) / frequencies)
        )

    @property
    def planes(self) -> int:
        return len(self.stokes) * self.terms

    def mean(self, values: Array) -> float:
        return float(self.channels[1] @ values)

    def quantiles(self, count: int) -> Array:
        """That many frequencies from end to end, with equal weight between them; or the channels, if no more."""
        frequencies, shares, _ = self.channels
        if len(frequencies) <= count:
            return frequencies
        reached = np.cumsum(shares) - shares / 2
        return np.unique(frequencies[np.abs(np.linspace(0, 1, count)[:, None] - reached).argmin(axis=1)])

    def polynomials(self, frequency: Array | float, in_squares: bool = False) -> Array:
        """(term, …), in ln ν or in λ²."""
        return np.polynomial.polynomial.polyval(self._variable(frequency, in_squares), self._coefficients[in_squares])

    def carrier(self, alpha: Array, rm: Array, frequency: Array | float, observed: bool) -> "Carrier":
        """At a frequency, or at (channel, 1) of them. If `observed`, with the loss within a channel."""
        real = alpha.dtype.type
        gain = np.exp(alpha * (np.log(frequency / self.pivot).astype(real) - alpha * real(self.spread**2)))
        square, turn = (LIGHT_SPEED / frequency) ** 2, None
        if self.rotating:
            angle = rm * np.asarray(2 * (square - self.mean_square), real)
            turn = np.array([np.cos(angle), np.sin(angle)])
            if observed and self.lossy:
                turn *= self.loss(rm, frequency)
        polarized = self.polynomials(frequency, True).astype(real) if self.rotating else None
        return Carrier(self.polynomials(frequency).astype(real), gain, turn, polarized)

    def loss(self, rm: Array, frequency: Array | float) -> Array:
        width = np.interp(frequency, self.channels[0], self.channels[2])
        return np.sinc(rm * np.asarray(2 * (LIGHT_SPEED / frequency) ** 2 * width / frequency / np.pi, rm.dtype))

    def fitted(self, sky_at: Callable[[float], Array], alpha: Array, rm: Array) -> Array:
        """The planes that come nearest, under this carrier, to a sky that is given at any frequency."""
        nodes, total = self.quantiles(_NODES), np.zeros(1, alpha.dtype)
        inverses = (np.linalg.pinv(self.polynomials(nodes, own)).astype(alpha.dtype) for own in (False, self.rotating))
        for frequency, shares, polarized in zip(nodes, *inverses, strict=True):
            carrier = self.carrier(alpha, rm, frequency, observed=False)
            inverse = Carrier(shares, 1 / carrier.gain, carrier.turn, polarized if self.rotating else None)
            total = total + inverse.adjoint(sky_at(frequency))
        return total

    def _variable(self, frequency: Array | float, in_squares: bool) -> Array:
        if in_squares:
            return np.asarray(((LIGHT_SPEED / frequency) ** 2 - self.mean_square) / self.square_spread)
        return np.log(frequency / self.pivot) / self.spread

    @cached_property
    def _coefficients(self) -> list[Array]:
        powers = (
            np.vander(self._variable(self.channels[0], own), self.terms, increasing=True) for own in (False, True)
        )
        return [np.linalg.inv(np.linalg.cholesky(own.T * self.channels[1] @ own)).T for own in powers]


@dataclass(frozen=True, eq=False)
class Carrier:
    """The map from a band's planes to the Stokes parameters at one frequency. A band that rotates has I, Q, U first."""

    polynomials: Array
    gain: Array
    turn: Array | None  # the cosine and the sine
    polarized: Array | None = None  # the polynomials of Q and U, if they have their own

    def times(self, gain: Array | float) -> "Carrier":
        return replace(self, gain=self.gain * gain)

    def forward(self, planes: Array) -> Array:
        first, *others = (self._weighted(own, k) for k, own in enumerate(np.split(planes, len(self.polynomials))))
        for own in others:
            first += own
        return self._turned(first * self.gain, 1)

    def adjoint(self, stokes: Array) -> Array:
        stokes = self._turned(stokes * self.gain, -1)
        return np.concatenate([self._weighted(stokes, k) for k in range(len(self.polynomials))])

    def _weighted(self, stokes: Array, term: int) -> Array:
        result = stokes * self.polynomials[term]
        if self.polarized is not None:
            np.multiply(stokes[1:3], self.polarized[term], out=result[1:3])
        return result

    def _turned(self, stokes: Array, sense: int) -> Array:
        if self.turn is not None:
            (cosine, sine), q, u = self.turn, stokes[1], stokes[2]
            stokes[1], stokes[2] = (
                (cosine * q - sine * u, cosine * u + sine * q)
                if sense > 0
                else (cosine * q + sine * u, cosine * u - sine * q)
            )
        return stokes


@dataclass(frozen=True, eq=False)
class Spectra:
    """A band, with the carrier of each pixel: (y, x), or (1, 1) for all alike."""

    band: Band
    alpha: Array
    rm: Array

    @classmethod
    def flat(cls, band: Band) -> "Spectra":
        return cls(band, np.zeros((1, 1), np.float32), np.zeros((1, 1), np.float32))

    def within(self, window: tuple[slice, slice]) -> "Spectra":
        alpha, rm = (own if own.size == 1 else own[window] for own in (self.alpha, self.rm))
        return Spectra(self.band, alpha, rm)

    def carrier(self, frequency: float, observed: bool) -> Carrier:
        return self.band.carrier(self.alpha, self.rm, frequency, observed)
