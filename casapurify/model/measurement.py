"""The measurement operator Φ."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from ducc0 import wgridder

from casapurify.backends.facets.facet import Baselines
from casapurify.backends.facets.facets import Facets
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.ranks import ALONE, Ranks
from casapurify.optim.operators.operator import Operator

FINEST_SINGLE_ACCURACY = 1.1e-5
_SMALLEST_IMAGE = 32


@dataclass(frozen=True, eq=False)
class Fourier(Operator):
    """V = Σ x · exp(+2πi(ul + vm + w(n − 1))) for each plane, by `Facets` or by ducc0's w-gridder.

    (plane, y, x) in Jy/pixel → (plane, row, channel) in Jy. `uvw` is (row, 3) in metres and
    `frequencies` is in Hz. The relative error is about `accuracy`, which also sets the precision.
    Samples where `active` (row, channel) is zero are skipped and come out as zero.
    """

    grid: Grid
    uvw: Array
    frequencies: Array
    accuracy: float = FINEST_SINGLE_ACCURACY
    nthreads: int = 1
    w_terms: bool = True
    active: Array | None = None
    offset: tuple[float, float] = (0.0, 0.0)
    """The l and m of the grid's central pixel."""
    copies: Ranks = ALONE
    """Ranks that have the same samples, and make the same calls."""
    tiles: Ranks = ALONE
    """Ranks that do so with other parts of the field. Only the sum of their predictions is right."""

    @property
    def real(self) -> type:
        return np.float32 if self.accuracy >= FINEST_SINGLE_ACCURACY else np.float64

    @property
    def complex(self) -> type:
        return np.complex64 if self.real is np.float32 else np.complex128

    @cached_property
    def _padded(self) -> Grid:
        return self.grid.resized(*(max(_SMALLEST_IMAGE, size + size % 2) for size in self.grid.shape))

    @cached_property
    def _rising(self) -> Array | slice:
        """The order of the channels that ducc0 wants."""
        return slice(None) if (np.diff(self.frequencies) >= 0).all() else np.argsort(self.frequencies)

    @cached_property
    def _baselines(self) -> Baselines:
        return Baselines.of(self.uvw, self.frequencies)

    @cached_property
    def _has_w_terms(self) -> bool:
        east, north = self.offset
        whole = self.grid.resized(
            self.grid.ny + round(2 * abs(north) / self.grid.dy), self.grid.nx + round(2 * abs(east) / self.grid.dx)
        )
        # ducc0 returns NaN from w-gridding a field so small that n − 1 rounds to zero.
        return bool(self.w_terms and whole.w_phase(self._baselines.longest[2]) > self.accuracy and whole.corner > 1e-7)

    @cached_property
    def _facets(self) -> Facets | None:
        if self.real is not np.float32 or self.active is not None or not (len(self._baselines) and self.grid.size):
            return None
        return Facets.of(
            self.grid, self.offset, self._baselines, self.accuracy, self._has_w_terms, self.nthreads, self.copies
        )

    @cached_property
    def _options(self) -> dict[str, Any]:
        east, north = self.offset
        return {
            "uvw": np.ascontiguousarray(self.uvw, float),
            "freq": np.maximum(self.frequencies[self._rising], 1e-3, dtype=float),
            "mask": None if self.active is None else np.ascontiguousarray(self.active[:, self._rising]),
            "pixsize_x": self.grid.dx,
            "pixsize_y": self.grid.dy,
            "center_x": -east,
            "center_y": -north,
            "epsilon": self.accuracy,
            "do_wgridding": self._has_w_terms,
            "flip_v": True,
            "divide_by_n": False,
            "nthreads": self.nthreads,
        }

    def forward(self, image: Array) -> Array:
        together = len(set(self.tiles.collect(self._facets and self._facets.w_terms))) == 1
        if self._facets:
            return self._facets.forward(image, self.tiles if together else ALONE).reshape(len(image), len(self.uvw), -1)
        values: Array = np.zeros((len(image), len(self.uvw), len(self.frequencies)), self.complex)
        padded: Array = np.zeros(self._padded.shape[::-1], self.real)
        for plane, out in zip(image, values, strict=True):
            if out.size and plane.any():
                padded.T[self.grid.window_in(self._padded)] = plane
                wgridder.dirty2vis(dirty=padded, vis=out, **self._options)
                if not isinstance(self._rising, slice):
                    out[:, self._rising] = out.copy()
        return values

    def adjoint(self, values: Array) -> Array:
        if self._facets:
            return self._facets.adjoint(np.ascontiguousarray(values, np.complex64).reshape(len(values), -1))
        image: Array = np.zeros((len(values), *self.grid.shape), self.real)
        for plane, out in zip(values, image, strict=True):
            if plane.any():
                padded = wgridder.vis2dirty(
                    vis=np.ascontiguousarray(plane[:, self._rising], self.complex),
                    npix_x=self._padded.nx,
                    npix_y=self._padded.ny,
                    **self._options,
                )
                out[:] = padded.T[self.grid.window_in(self._padded)]
        return image


@dataclass(frozen=True, eq=False)
class Brightness(Operator):
    """Stokes visibilities → correlation products: out[p] = Σ_s response[p, s] · in[s]."""

    response: Array

    def forward(self, image: Array) -> Array:
        return _combine(self.response, image)

    def adjoint(self, values: Array) -> Array:
        return _combine(self.response.conj().T, values)


def _combine(matrix: Array, planes: Array) -> Array:
    if np.array_equal(matrix, np.eye(len(planes))):
        return planes
    result = np.zeros((len(matrix), *planes.shape[1:]), planes.dtype)
    for row, column in zip(*np.nonzero(matrix), strict=True):
        result[row] += complex(matrix[row, column]) * planes[column]
    return result


@dataclass(frozen=True, eq=False)
class Mueller(Operator):
    """A direction-dependent response: out[s] = Σ_t matrix[s, t] · in[t] in each pixel.

    `matrix` is real, (plane, plane, y, x) or broadcastable to it (Birdi et al. 2018, eq. 1).
    """

    matrix: Array

    def forward(self, image: Array) -> Array:
        return np.sum(self.matrix * image, axis=1, dtype=image.dtype)

    def adjoint(self, values: Array) -> Array:
        return np.sum(self.matrix * values[:, None], axis=0, dtype=values.dtype)


@dataclass(frozen=True, eq=False)
class Measurement(Operator):
    """Φ = Brightness ∘ Fourier ∘ Mueller: (Stokes, y, x) in Jy/pixel → (product, row, channel) in Jy."""

    fourier: Fourier
    brightness: Brightness
    mueller: Mueller | None = None

    def forward(self, image: Array) -> Array:
        apparent = self.mueller.forward(image) if self.mueller else image
        return self.brightness.forward(self.fourier.forward(apparent))

    def adjoint(self, values: Array) -> Array:
        image = self.fourier.adjoint(self.brightness.adjoint(values))
        return self.mueller.adjoint(image) if self.mueller else image

    def add_adjoint(self, values: Array, image: Array) -> None:
        image += self.adjoint(values)


@dataclass(frozen=True, eq=False)
class Whitened(Operator):
    """W^½Φ for several pieces of data, as one flat vector; the adjoint is summed over the ranks.

    `scales` holds the square root of each piece's weights, (product, row, channel).
    """

    pieces: Sequence[Measurement]
    scales: Sequence[Array]
    ranks: Ranks = ALONE

    def forward(self, image: Array) -> Array:
        pairs = zip(self.pieces, self.scales, strict=True)
        return np.concatenate([(scale * piece.forward(image)).ravel() for piece, scale in pairs])

    def adjoint(self, values: Array) -> Array:
        triples = zip(self.pieces, self.scales, self._split(values), strict=True)
        return self.ranks.total(np.sum([piece.adjoint(scale * part) for piece, scale, part in triples], axis=0))

    def restricted(self, keep: Array) -> "Whitened":
        """The same operator with the entries outside `keep` zero, at the cost of the kept ones alone."""
        parts = self._split(keep)
        pieces = [
            replace(piece, fourier=replace(piece.fourier, active=np.asarray(part.any(axis=0), np.uint8)))
            for piece, part in zip(self.pieces, parts, strict=True)
        ]
        return Whitened(pieces, [scale * part for scale, part in zip(self.scales, parts, strict=True)], self.ranks)

    def _split(self, values: Array) -> list[Array]:
        parts = np.split(values, np.cumsum([scale.size for scale in self.scales])[:-1])
        return [part.reshape(scale.shape) for part, scale in zip(parts, self.scales, strict=True)]
