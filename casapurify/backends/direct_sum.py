"""The visibilities of points and small Gaussians, by a direct Fourier sum."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from casapurify.backends import fringes
from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.core.ranks import ALONE, Ranks
from casapurify.parallel.threads import map_threads

_THREADED_TERMS = 200_000
# A quick term errs by this share, and by the second figure for each turn of its phase. It serves while that is below
# the third, in σ. The second is a tenth of the rounding, which differs from sample to sample and averages down.
_QUICK_ERROR, _QUICK_ERROR_A_TURN, _UNSEEN = 5e-5, 3e-8, 0.03


@dataclass(frozen=True, eq=False)
class DirectSum:
    """V = Σ_k S_k · exp(+2πi(u·l_k + v·m_k + w(n_k − 1)) − 2π²·bᵀC_k·b), with b = (u − wl/n, v − wm/n).

    `places` (source, 2) holds l and m, and `spreads` (source, 3) holds C_ll, C_lm and C_mm in radians².
    `uvw` is (row, 3) in metres and `frequencies` is in Hz. A term is right to about 2·10⁻⁷ and costs about
    a nanosecond. Given the image's `noise`, sources that are faint enough take a third of that, and the adjoint is
    for a residual: it is as rough, and leaves out the derivatives by a point's spread. The `copies` have the same
    samples, and share them out.
    """

    uvw: Array
    frequencies: Array
    places: Array
    spreads: Array
    nthreads: int = 1
    noise: float = 0.0
    copies: Ranks = ALONE

    def of_rows(self, rows: Array) -> "DirectSum":
        return replace(self, uvw=self.uvw[rows])

    def forward(self, fluxes: Array) -> Array:
        """(plane, 1, source) in Jy → (plane, row, channel) in Jy."""
        values = np.zeros((len(fluxes), len(self.uvw), len(self.frequencies)), np.complex64)
        own, flat, terms = np.array(fluxes[:, 0], np.float32, order="C"), values.reshape(len(values), -1), self._terms()
        quick = self._are_quick(terms[-1], np.abs(own).max(axis=0))
        map_threads(lambda span: fringes.predict(*terms, *span, own, quick, flat), self._spans())
        self.copies.fill_in(flat, self._edges(self.copies.size)[1:])
        return values

    def adjoint(self, values: Array) -> Array:
        """(plane, 6, source): Re Σ conj(V)·values for a unit flux, and its derivatives by l, m, C_ll, C_lm and C_mm."""
        flat, terms = np.ascontiguousarray(values, np.complex64).reshape(len(values), -1), self._terms()
        quick, spans = self._are_quick(terms[-1], self.noise), self._spans()
        sums = np.zeros((len(spans), len(values), 6, len(self.places)))
        map_threads(lambda n: fringes.correlate(*terms, *spans[n], quick, flat, sums[n]), range(len(spans)))
        return self.copies.total(sums.sum(axis=0)) * _slope_units(terms[-1])[:, None]

    def _are_quick(self, reach: Any, fluxes: Array | float) -> Array:
        errors = _QUICK_ERROR + _QUICK_ERROR_A_TURN * reach * np.abs(self.places).sum(axis=1)
        return errors * np.maximum(fluxes, 10 * self.noise) < _UNSEEN * self.noise

    def _terms(self) -> tuple[Array, Array, Array, Array, float]:
        """Baselines are divided by the last of these before they are squared in single precision."""
        per_metre, squared = np.asarray(self.frequencies, float) / LIGHT_SPEED, np.sum(self.places**2, axis=1)
        reach = float(np.abs(self.uvw[:: len(self.uvw) // 1000 + 1]).max(initial=0) * per_metre.max()) or 1.0
        directions = np.column_stack([self.places, -squared / (1 + np.sqrt(1 - squared))])
        decay = np.ascontiguousarray(self.spreads * np.array([1, 2, 1]) * 2 * (np.pi * reach) ** 2)
        return np.ascontiguousarray(self.uvw, float), per_metre, np.ascontiguousarray(directions), decay, reach

    def _spans(self) -> list[tuple[int, int]]:
        samples = len(self.uvw) * len(self.frequencies)
        parts = self.nthreads if samples * len(self.places) > _THREADED_TERMS else 1
        return list(pairwise(self._edges(self.copies.size * parts)))[self.copies.rank * parts :][:parts]

    def _edges(self, count: int) -> list[int]:
        """Of so many even runs of the samples."""
        return [len(self.uvw) * len(self.frequencies) * part // count for part in range(count + 1)]


@dataclass(frozen=True, eq=False)
class SpectralSum(DirectSum):
    """With a flux for each channel: (plane, channel, source). The adjoint is (plane, 6·channel, source)."""

    def forward(self, fluxes: Array) -> Array:
        values = np.zeros((len(self.frequencies), len(fluxes), len(self.uvw)), np.complex64)
        own, (uvw, per_metre, *rest) = np.array(fluxes.swapaxes(0, 1), np.float32, order="C"), self._terms()
        quick = self._are_quick(rest[-1], np.abs(own).max(axis=(0, 1)))

        def predict(channels: range) -> None:
            for c in channels:
                fringes.predict(uvw, per_metre[c : c + 1], *rest, 0, len(uvw), own[c], quick, values[c])

        map_threads(predict, self._shares())
        return np.ascontiguousarray(self.copies.total(values).transpose(1, 2, 0))

    def adjoint(self, values: Array) -> Array:
        own, (uvw, per_metre, *rest) = np.ascontiguousarray(values.transpose(2, 0, 1), np.complex64), self._terms()
        sums, quick = (
            np.zeros((len(per_metre), len(values), 6, len(self.places))),
            self._are_quick(rest[-1], self.noise),
        )

        def correlate(channels: range) -> None:
            for c in channels:
                fringes.correlate(uvw, per_metre[c : c + 1], *rest, 0, len(uvw), quick, own[c], sums[c])

        map_threads(correlate, self._shares())
        return (np.moveaxis(self.copies.total(sums), 0, 2) * _slope_units(rest[-1])[:, None, None]).reshape(
            len(values), -1, len(self.places)
        )

    def _shares(self) -> list[range]:
        parts, copies = len(self._spans()), self.copies
        return [range(copies.rank * parts + n, len(self.frequencies), parts * copies.size) for n in range(parts)]


def _slope_units(reach: Any) -> Array:
    turn = 2 * np.pi * reach
    return np.array([1, turn, turn, -(turn**2) / 2, -(turn**2), -(turn**2) / 2])
