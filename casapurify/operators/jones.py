"""The Fourier operator behind a Jones matrix of each station's own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from casapurify.core.arrays import Array
from casapurify.operators.measurement import Fourier


@dataclass(frozen=True, eq=False, kw_only=True)
class JonesFourier(Fourier):
    """V_ab = F[J_a B J_b†], the measurement model of Birdi et al. (2018, eq. 1), with B the brightness matrix.

    (Stokes, y, x) in Jy/pixel → (Stokes, row, channel) in Jy. `matrices` is (term, 2, 2, y, x) or broadcastable
    to it, `ends` (row, 2) holds the terms a and b of each row, and `basis` (Stokes, 2, 2) is the B of a unit of
    each parameter. Each pair of terms costs two transforms of each plane.
    """

    matrices: Array
    ends: Array
    basis: Array

    def forward(self, image: Array) -> Array:
        values: Array = np.zeros((len(image), len(self.uvw), len(self.frequencies)), self.complex)
        brightness = np.tensordot(self._basis, image, (0, 0))
        for rows, fourier, first, second in self._pairs():
            seen = np.tensordot(self._basis.conj(), _between(first, brightness, second), 2) / 2
            values[:, rows] = fourier.forward(seen.real) + 1j * fourier.forward(seen.imag)
        return values

    def adjoint(self, values: Array) -> Array:
        total: Array = np.zeros((2, 2, *self.grid.shape), self.complex)
        for rows, fourier, first, second in self._pairs():
            seen = fourier.adjoint(values[:, rows]) + 1j * fourier.adjoint(-1j * values[:, rows])
            total += _between(_dagger(first), np.tensordot(self._basis, seen / 2, (0, 0)), _dagger(second))
        return np.tensordot(self._basis.conj(), total, 2).real.copy()

    @cached_property
    def _basis(self) -> Array:
        return self.basis.astype(self.complex)

    def _pairs(self) -> Iterator[tuple[Array, Fourier, Array, Array]]:
        whole = Fourier(self.grid, self.uvw, self.frequencies, self.accuracy, self.nthreads, self.w_terms)
        keys = self.ends[:, 0].astype(np.int64) * len(self.matrices) + self.ends[:, 1]
        order = np.argsort(keys, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            active = None if self.active is None else self.active[rows]
            first, second = self.matrices[self.ends[rows[0]]]
            yield rows, replace(whole, uvw=self.uvw[rows], active=active), first, second


def _between(left: Array, middle: Array, right: Array) -> Array:
    """left · middle · right† in each pixel."""
    half = left[:, :1] * middle[0] + left[:, 1:] * middle[1]
    return half[:, :1] * right[:, 0].conj() + half[:, 1:] * right[:, 1].conj()


def _dagger(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1).conj()
