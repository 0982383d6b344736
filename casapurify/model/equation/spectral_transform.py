"""The measurement of an image whose pixels have spectra."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from casapurify.core.arrays import Array, indices_of
from casapurify.core.windows import strips, whole
from casapurify.data.visibilities import Rows
from casapurify.model.equation.backend import Backend
from casapurify.model.equation.sub_bands import SubBand, sub_bands
from casapurify.optim.operators.operator import Operator
from casapurify.parallel.threads import map_threads
from casapurify.sky.carrier import rotate
from casapurify.sky.spectra import Spectra

# What a pixel's FFTs cost, in samples gridded.
_PIXEL_COST = 0.5
# Below this many pixels, threads do better on a sub-band each than together on one.
_SMALL_IMAGE = 600**2
# With emission in less than this share of the pixels, it pays to work out the spectra of those alone.
_SPARSE = 0.2

Transforms = Callable[[Rows, Backend], Callable[[float], Operator]]
"""For some rows, and then for a frequency of the responses: from the Stokes parameters of an image to those rows."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SpectralTransform(Operator):
    """V(ν) = Σ_j share_j(ν) · F_ν[response(ν_j) · sky(ν_j)], over the nodes ν_j of the sub-band that holds ν.

    (plane, y, x) in Jy/pixel → (Stokes, row, channel) in Jy. The interpolation is right to `accuracy` at the worst
    pixel, given the `steepness` of the responses. The `common_rm` is applied to each channel's visibilities, not to
    the image, so there is less to interpolate.
    """

    shape: tuple[int, int]
    rows: Rows
    spectra: Spectra
    transforms: Transforms
    steepness: float
    common_rm: float
    backend: Backend
    accuracy: float

    def forward(self, image: Array) -> Array:
        values = np.zeros((len(self.spectra.band.stokes), *self.rows.shape), np.complex64)
        if not image.any():
            return values
        sky_at = self._sky_by_frequency(np.asarray(image, np.float32))

        def predict(bands: list[SubBand]) -> None:
            for band in bands:
                parts = (transform.forward(sky_at(node)) * shares for node, transform, shares in self._nodes(band))
                values[..., band.channels] = reduce(np.add, parts)

        map_threads(predict, self._bands_by_thread)
        return rotate(values, self._common_rotation, sense=1)

    def adjoint(self, values: Array) -> Array:
        if self._common_rotation is not None:
            values = rotate(values.copy(), self._common_rotation, sense=-1)

        def grid(bands: list[SubBand]) -> Array:
            total = np.zeros((self.spectra.planes, *self.shape), np.float32)
            for band in bands if total.size else ():
                in_band = values[..., band.channels]
                for node, transform, shares in self._nodes(band):
                    stokes = transform.adjoint(in_band * shares)
                    for strip in strips(whole(self.shape)):
                        carrier = self.spectra.within(strip).at(node, self.common_rm)
                        total[:, *strip] += carrier.adjoint(stokes[:, *strip])
            return total

        return reduce(np.add, map_threads(grid, self._bands_by_thread))

    def _sky_by_frequency(self, image: Array) -> Callable[[float], Array]:
        emits = np.asarray(image.any(axis=0))
        if emits.mean() > _SPARSE:
            return lambda frequency: self.spectra.at(frequency, self.common_rm).forward(image)
        # As an image of one row.
        y, x = (index[None] for index in indices_of(emits))
        planes, spectra = image[:, y, x], self.spectra.within((y, x))

        def sky_at(frequency: float) -> Array:
            stokes = np.zeros((len(spectra.band.stokes), *self.shape), np.float32)
            stokes[:, y, x] = spectra.at(frequency, self.common_rm).forward(planes)
            return stokes

        return sky_at

    def _nodes(self, band: SubBand) -> Iterator[tuple[float, Operator, Array]]:
        """For each node of a sub-band: its frequency, the transform of the sky there, and its share in each channel."""
        backend = replace(self.backend, nthreads=max(self.backend.nthreads // len(self._bands_by_thread), 1))
        transform_at = self.transforms(replace(self.rows, frequencies=self.rows.frequencies[band.channels]), backend)
        for frequency, shares in zip(band.nodes.tolist(), band.shares.T, strict=True):
            yield frequency, transform_at(frequency), shares

    @cached_property
    def _common_rotation(self) -> Array | None:
        return self.spectra.rotation(self.common_rm, self.rows.frequencies) if self.common_rm else None

    @cached_property
    def _bands_by_thread(self) -> list[list[SubBand]]:
        frequencies = self.rows.frequencies
        pixels = self.shape[0] * self.shape[1]
        bands = sub_bands(
            frequencies,
            steepness=self.steepness + self.spectra.steepness(float(frequencies.min()), self.common_rm),
            accuracy=self.accuracy,
            image_cost=_PIXEL_COST * pixels / max(len(self.rows.uvw), 1),
            terms=self.spectra.band.terms,
        )
        threads = min(self.backend.side_by_side, len(bands)) if pixels < _SMALL_IMAGE else 1
        return [bands[thread::threads] for thread in range(threads)]
