"""The Fourier operator behind a Jones matrix of each station's own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from casapurify.core.arrays import Array
from casapurify.model.measurement import Fourier


class Part(Protocol):
    """A transform from planes to the visibilities of some rows."""

    def forward(self, image: Array, /) -> Array: ...

    def adjoint(self, values: Array, /) -> Array: ...


@dataclass(frozen=True, eq=False)
class JonesPairs:
    """V_ab = F[J_a B J_b†], the measurement model of Birdi et al. (2018, eq. 1), with B the brightness matrix.

    (Stokes, y, x) in Jy → (Stokes, row, channel) in Jy. `matrices` is (term, 2, 2, y, x) or broadcastable to it,
    `ends` (row, 2) holds the terms a and b of each row, and `basis` (Stokes, 2, 2) is the B of a unit of each
    parameter. `part` gives F for some rows. Each pair of terms costs two transforms of each plane.
    """

    matrices: Array
    ends: Array
    basis: Array
    part: Callable[[Array], Part]

    def forward(self, image: Array) -> Array:
        brightness, rows, values = np.tensordot(self.basis, image, (0, 0)), [], []
        for own, fourier, first, second in self._pairs():
            seen = np.tensordot(self.basis.conj(), _between(first, brightness, second), 2) / 2
            rows.append(own)
            values.append(fourier.forward(seen.real) + 1j * fourier.forward(seen.imag))
        return np.concatenate(values, axis=1).take(np.argsort(np.concatenate(rows)), axis=1)

    def adjoint(self, values: Array) -> Array:
        total: Any = 0
        for rows, fourier, first, second in self._pairs():
            seen = fourier.adjoint(values[:, rows]) + 1j * fourier.adjoint(-1j * values[:, rows])
            total += _between(_dagger(first), np.tensordot(self.basis, seen / 2, (0, 0)), _dagger(second))
        return np.tensordot(self.basis.conj(), total, 2).real.copy()

    def _pairs(self) -> Iterator[tuple[Array, Part, Array, Array]]:
        keys = self.ends[:, 0].astype(np.int64) * len(self.matrices) + self.ends[:, 1]
        order = np.argsort(keys, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            first, second = self.matrices[self.ends[rows[0]]]
            yield rows, self.part(rows), first, second


@dataclass(frozen=True, eq=False, kw_only=True)
class JonesFourier(Fourier):
    """`JonesPairs` on an image in Jy/pixel."""

    matrices: Array
    ends: Array
    basis: Array

    def forward(self, image: Array) -> Array:
        return self._pairs.forward(image)

    def adjoint(self, values: Array) -> Array:
        return self._pairs.adjoint(values)

    @property
    def _pairs(self) -> JonesPairs:
        return JonesPairs(self.matrices, self.ends, self.basis.astype(self.complex), self._part)

    def _part(self, rows: Array) -> Fourier:
        active = None if self.active is None else self.active[rows]
        return Fourier(
            self.grid, self.uvw[rows], self.frequencies, self.accuracy, self.nthreads, self.w_terms, active, self.offset
        )


def _between(left: Array, middle: Array, right: Array) -> Array:
    """left · middle · right† in each pixel."""
    half = left[:, :1] * middle[0] + left[:, 1:] * middle[1]
    return half[:, :1] * right[:, 0].conj() + half[:, 1:] * right[:, 1].conj()


def _dagger(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1).conj()
