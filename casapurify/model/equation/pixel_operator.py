"""Φ: the measurement of an image."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window
from casapurify.core.windows import shape_of
from casapurify.data.visibilities import Rows
from casapurify.jones.term import DirectionalTerm
from casapurify.model.equation.backend import Backend
from casapurify.model.equation.spectral_transform import SpectralTransform
from casapurify.model.equation.through_terms import ThroughTerms, row_groups
from casapurify.optim.operators.operator import Operator
from casapurify.sky.spectra import Spectra


@dataclass(frozen=True, eq=False, kw_only=True)
class PixelOperator(Operator):
    """V(ν) = F_ν[response(ν) · sky(ν)], where F is the Fourier sum with w-terms.

    (plane, y, x) in Jy/pixel → (Stokes, row, channel) in Jy. Only the `window` that the rows can see is transformed.
    With `spectra`, the apparent sky is interpolated within sub-bands to the `spectral_accuracy`, so that few images
    serve many channels.
    """

    grid: Grid
    window: Window
    rows: Rows
    terms: Sequence[DirectionalTerm]
    spectra: Spectra | None
    backend: Backend
    accuracy: float
    spectral_accuracy: float
    w_terms: bool

    def forward(self, image: Array) -> Array:
        visible = image[:, *self.window]
        if self.spectra is None:
            return self._transforms(self.rows, self.backend)(None).forward(visible)
        values = np.empty((len(self.spectra.band.stokes), *self.rows.shape), np.complex64)
        for stokes, planes, transform in self._by_stokes(self.spectra):
            values[stokes] = transform.forward(visible[planes])
        return values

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
        image = np.empty((self.spectra.band.planes, *shape_of(self.window)), np.float32)
        for stokes, planes, transform in self._by_stokes(self.spectra):
            image[planes] = transform.adjoint(values[stokes])
        return image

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

    def _by_stokes(self, spectra: Spectra) -> Iterator[tuple[list[int], list[int], Operator]]:
        """Some Stokes parameters, their planes and their transform. Those that do not rotate need fewer images."""
        band = spectra.band
        is_mixed = any(term.polarizes for term in self.terms)
        for part in [spectra] if is_mixed else spectra.by_rotation():
            stokes = [band.stokes.index(name) for name in part.band.stokes]
            planes = [term * len(band.stokes) + number for term in range(band.terms) for number in stokes]
            transform = SpectralTransform(
                shape=shape_of(self.window),
                rows=self.rows,
                spectra=part.within(self.window),
                transforms=self._transforms,
                steepness=sum(term.steepness for term in self.terms),
                common_rm=0.0 if is_mixed else part.common_rm,
                backend=self.backend,
                accuracy=self.spectral_accuracy,
            )
            yield stokes, planes, transform
