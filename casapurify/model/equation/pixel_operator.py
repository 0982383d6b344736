"""Φ: the measurement of an image."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import cast

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window
from casapurify.core.windows import shape_of
from casapurify.data.visibilities import Rows
from casapurify.jones.term import DirectionalTerm
from casapurify.model.equation.backend import Backend
from casapurify.model.equation.sub_bands import SubBand, sub_bands
from casapurify.model.equation.through_terms import Sequential, ThroughTerms, row_groups
from casapurify.optim.operators.operator import Operator
from casapurify.parallel.threads import map_threads
from casapurify.sky.carrier import rotate
from casapurify.sky.spectra import Spectra

# What a pixel's FFTs cost, in samples gridded.
_PIXEL_COST = 0.5
# Below this many pixels, threads do better on a sub-band each than together on one.
_SMALL_IMAGE = 600**2


@dataclass(frozen=True, eq=False, kw_only=True)
class PixelOperator(Operator):
    """V(ν) = F_ν[response(ν) · sky(ν)], where F is the Fourier sum with w-terms.

    (plane, y, x) in Jy/pixel → (Stokes, row, channel) in Jy. Only the `window` that the rows can see is transformed.
    With `spectra`, the apparent sky is interpolated within sub-bands, so that few images serve many channels.
    """

    grid: Grid
    window: Window
    rows: Rows
    terms: Sequence[DirectionalTerm]
    spectra: Spectra | None
    backend: Backend
    accuracy: float
    w_terms: bool

    def forward(self, image: Array) -> Array:
        visible = image[:, *self.window]
        if self.spectra is None:
            return self._transforms(self.rows, self.backend)(None).forward(visible)
        values = np.zeros((len(self.spectra.band.stokes), *self.rows.shape), np.complex64)
        visible = np.asarray(visible, np.float32)

        def predict(bands: list[SubBand]) -> None:
            for band in bands:
                values[..., band.channels] = sum(node.forward(visible) * shares for node, shares in self._nodes(band))

        if visible.any():
            map_threads(predict, self._bands_by_thread)
        return rotate(values, self._common_rotation, sense=1)

    def adjoint(self, values: Array) -> Array:
        visible = self._adjoint_on_window(values)
        if visible.shape[1:] == self.grid.shape:
            return visible
        image = np.zeros((len(visible), *self.grid.shape), visible.dtype)
        image[:, *self.window] = visible
        return image

    def add_adjoint(self, values: Array, image: Array) -> None:
        """Add the adjoint to an image in place, as the window may be a small part of it."""
        image[:, *self.window] += self._adjoint_on_window(values)

    def _adjoint_on_window(self, values: Array) -> Array:
        if self.spectra is None:
            return self._transforms(self.rows, self.backend)(None).adjoint(values)
        shape = (self.spectra.band.planes, *shape_of(self.window))
        if self._common_rotation is not None:
            values = rotate(values.copy(), self._common_rotation, sense=-1)

        def grid(bands: list[SubBand]) -> Array:
            total = np.zeros(shape, np.float32)
            for band in bands if total.size else ():
                in_band = values[..., band.channels]
                for node, shares in self._nodes(band):
                    total += node.adjoint(in_band * shares)
            return total

        return reduce(np.add, map_threads(grid, self._bands_by_thread))

    def _transforms(self, rows: Rows, backend: Backend) -> Callable[[float | None], Operator]:
        """For any frequency of the responses: from the Stokes parameters on the window to these rows."""
        grid, centre = self.grid.placed(self.window)
        groups = row_groups(rows, self.terms)
        transforms = [
            backend.of_pixels(grid, group.rows, accuracy=self.accuracy, w_terms=self.w_terms, centre=centre)
            for group in groups
        ]
        return lambda frequency: ThroughTerms(
            groups, transforms, lambda response: response.on_pixels(self.window, frequency)
        )

    def _nodes(self, band: SubBand) -> Iterator[tuple[Operator, Array]]:
        """For each node of a sub-band: the transform of the sky at its frequency, and its share in each channel."""
        spectra = cast(Spectra, self.spectra).within(self.window)
        backend = replace(self.backend, nthreads=max(self.backend.nthreads // len(self._bands_by_thread), 1))
        rows = replace(self.rows, frequencies=self.rows.frequencies[band.channels])
        transform_at = self._transforms(rows, backend)
        for frequency, shares in zip(band.nodes.tolist(), band.shares.T, strict=True):
            yield Sequential([spectra.at(frequency, less_rm=self._common_rm), transform_at(frequency)]), shares

    @cached_property
    def _common_rm(self) -> float:
        """An RM that is applied to each channel's visibilities, not to the image, so there is less to interpolate."""
        commutes = not any(term.polarizes for term in self.terms)
        return self.spectra.common_rm if self.spectra and commutes else 0.0

    @cached_property
    def _common_rotation(self) -> Array | None:
        return (
            self.spectra.rotation(self._common_rm, self.rows.frequencies) if self.spectra and self._common_rm else None
        )

    @cached_property
    def _bands_by_thread(self) -> list[list[SubBand]]:
        frequencies = self.rows.frequencies
        pixels = math.prod(shape_of(self.window))
        steepness = cast(Spectra, self.spectra).steepness(float(frequencies.min()), less_rm=self._common_rm)
        bands = sub_bands(
            frequencies,
            steepness=steepness + sum(term.steepness for term in self.terms),
            # The bound on the error of interpolation is far above the usual error.
            accuracy=10 * self.accuracy,
            image_cost=_PIXEL_COST * pixels / max(len(self.rows.uvw), 1),
        )
        threads = min(self.backend.side_by_side, len(bands)) if pixels < _SMALL_IMAGE else 1
        return [bands[thread::threads] for thread in range(threads)]
