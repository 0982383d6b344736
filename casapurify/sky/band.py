"""The observed band, and the spectra that a sky may have across it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.sky.carrier import Carrier

MOST_TERMS = 5
# A sky is fitted by a band's terms at this many frequencies.
_NODES = 12


@dataclass(frozen=True, eq=False)
class Band:
    """S(ν) = (ν/pivot)^α · Σ_k p_k(ν)·x_k, and Q + iU is also times exp(2i·RM·(λ² − ⟨λ²⟩))·sinc(RM·δλ²).

    The factor with the spectral index α and the rotation measure RM is the *carrier*: it holds what is steep or turns
    quickly, so that few terms x_k hold the rest. The p_k are the polynomials that are orthonormal under the channels'
    weights: in ln ν, but in λ² for Q and U that rotate. For a fixed carrier the sky is linear in its *planes* x, which
    are each Stokes parameter of the first term, then each of the next. The carrier is scaled to a mean square of one,
    so that every plane has the noise of the dirty image.
    """

    frequencies: Array  # of the channels, rising, in Hz
    shares: Array  # of the weight
    widths: Array  # Hz
    stokes: str
    terms: int = 1
    rotating: bool = False
    lossy: bool = True
    """Whether the channels average the rotation over their widths, which gives the sinc."""

    @cached_property
    def pivot(self) -> float:
        return float(np.exp(self.mean(np.log(self.frequencies))))

    @cached_property
    def spread(self) -> float:
        """The rms of ln ν."""
        return float(np.sqrt(self.mean(np.log(self.frequencies / self.pivot) ** 2)))

    @cached_property
    def squares(self) -> Array:
        """λ² of each channel, in m²."""
        return (LIGHT_SPEED / self.frequencies) ** 2

    @cached_property
    def mean_square(self) -> float:
        return self.mean(self.squares)

    @cached_property
    def square_spread(self) -> float:
        """The rms of λ²."""
        return float(np.sqrt(self.mean((self.squares - self.mean_square) ** 2)))

    @property
    def resolution(self) -> float:
        """The FWHM in Faraday depth (Brentjens & de Bruyn 2005)."""
        return float(2 * np.sqrt(3) / np.ptp(self.squares))

    @property
    def deepest(self) -> float:
        """The RM that turns the EVPA by 90° from a typical channel to the next."""
        steps = np.maximum(self.widths, np.median(np.diff(self.frequencies)))
        return float(np.pi / 2 / np.median(2 * self.squares * steps / self.frequencies))

    @property
    def largest_scale(self) -> float:
        """The thickness in Faraday depth at which a slab has lost all its polarization at the top of the band."""
        return float(np.pi / self.squares.min())

    @property
    def planes(self) -> int:
        return len(self.stokes) * self.terms

    def mean(self, values: Array) -> float:
        """Of a value for each channel, under their weights."""
        return float(self.shares @ values)

    def quantiles(self, count: int) -> Array:
        """That many frequencies from end to end, with equal weight between them; or the channels, if no more."""
        if len(self.frequencies) <= count:
            return self.frequencies
        reached = np.cumsum(self.shares) - self.shares / 2
        nearest = np.abs(np.linspace(0, 1, count)[:, None] - reached).argmin(axis=1)
        return np.unique(self.frequencies[nearest])

    def polynomials(self, frequency: Array | float, in_squares: bool = False) -> Array:
        """The p_k, as (term, …): those in ln ν, or those in λ²."""
        return np.polynomial.polynomial.polyval(self._variable(frequency, in_squares), self._coefficients[in_squares])

    def carrier(
        self, alpha: Array, rm: Array, frequency: Array | float, observed: bool, less_rm: float = 0.0
    ) -> Carrier:
        """At a frequency, or at (channel, 1) of them. If `observed`, it has the loss within a channel."""
        real = alpha.dtype.type
        gain = np.exp(alpha * (np.log(frequency / self.pivot).astype(real) - alpha * real(self.spread**2)))
        polynomials = self.polynomials(frequency).astype(real)
        if not self.rotating:
            return Carrier(polynomials, gain)
        turn = self.turn(rm.astype(real, copy=False), frequency, observed, less_rm)
        return Carrier(polynomials, gain, turn, self.polynomials(frequency, in_squares=True).astype(real))

    def turn(self, rm: Array, frequency: Array | float, observed: bool, less_rm: float = 0.0) -> Array:
        """The cosine and the sine of the angle by which an RM turns Q + iU further than `less_rm` does."""
        angle = (rm - less_rm) * np.asarray(2 * ((LIGHT_SPEED / frequency) ** 2 - self.mean_square), rm.dtype)
        turn = np.empty((2, *angle.shape), angle.dtype)
        np.cos(angle, out=turn[0])
        np.sin(angle, out=turn[1])
        if observed and self.lossy:
            turn *= self.loss(rm, frequency)
        return turn

    def loss(self, rm: Array, frequency: Array | float) -> Array:
        """The share of the polarization that is left after averaging over a channel."""
        width = np.interp(frequency, self.frequencies, self.widths)
        return np.sinc(rm * np.asarray(2 * (LIGHT_SPEED / frequency) ** 2 * width / frequency / np.pi, rm.dtype))

    def fitted(self, sky_at: Callable[[float], Array], alpha: Array, rm: Array) -> Array:
        """The planes that come nearest, with this carrier, to Stokes parameters that are given at any frequency."""
        nodes = self.quantiles(_NODES)
        shares = np.linalg.pinv(self.polynomials(nodes)).astype(alpha.dtype)
        polarized_shares = np.linalg.pinv(self.polynomials(nodes, in_squares=self.rotating)).astype(alpha.dtype)
        total = np.zeros(1, alpha.dtype)
        for frequency, share, polarized_share in zip(nodes, shares, polarized_shares, strict=True):
            carrier = self.carrier(alpha, rm, frequency, observed=False)
            inverse = Carrier(share, 1 / carrier.gain, carrier.turn, polarized_share if self.rotating else None)
            total = total + inverse.adjoint(sky_at(frequency))
        return total

    def in_powers(self, terms: Array) -> Array:
        """From the terms (term, …) of Q + iU that rotate to the coefficients of (λ² − ⟨λ²⟩)ⁿ."""
        scales = self.square_spread ** -np.arange(self.terms)
        return np.tensordot(self._coefficients[True] * scales[:, None], terms, 1)

    def _variable(self, frequency: Array | float, in_squares: bool) -> Array:
        if in_squares:
            return np.asarray(((LIGHT_SPEED / frequency) ** 2 - self.mean_square) / self.square_spread)
        return np.log(frequency / self.pivot) / self.spread

    @cached_property
    def _coefficients(self) -> dict[bool, Array]:
        found = {}
        for in_squares in (False, True):
            powers = np.vander(self._variable(self.frequencies, in_squares), self.terms, increasing=True)
            found[in_squares] = np.linalg.inv(np.linalg.cholesky(powers.T * self.shares @ powers)).T
        return found


def taylor_term(spectrum: Callable[[float], Array], frequency: float, order: int) -> Array:
    """The coefficient of ((ν − ν₀)/ν₀)^order about a frequency ν₀, by central differences in double precision."""
    if not order:
        return spectrum(frequency)
    steps = np.arange(-order - 1, order + 2)
    # Higher orders need longer steps to stand above the rounding.
    size = 10.0 ** (order / 2 - 4.5)
    shares = np.linalg.inv(np.vander(steps, increasing=True))[order] / size**order
    terms = (share * spectrum(frequency * (1 + size * step)) for step, share in zip(steps, shares, strict=True))
    return reduce(np.add, terms)
