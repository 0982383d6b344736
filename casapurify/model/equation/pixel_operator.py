"""Φ: the measurement of an image."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from casapurify.backends.gridder import COARSEST_ACCURACY, FINEST_SINGLE_ACCURACY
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

# However faint the polarization is, it is predicted to within this factor of the accuracy.
_MOST_COARSENING = 10.0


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
    centre: tuple[float, float] = (0.0, 0.0)
    """The l and m of the grid's middle pixel."""

    def forward(self, image: Array) -> Array:
        visible = image[:, *self.window]
        if self.spectra is None:
            return self._transforms(self.rows, self.backend)(None).forward(visible)
        values = np.empty((len(self.spectra.band.stokes), *self.rows.shape), np.complex64)
        powers = np.array([float(np.vdot(plane, plane)) for plane in visible])
        for stokes, planes, spectra in self._by_rotation(self.spectra):
            # Every Stokes parameter has the same noise, so a faint one may have a larger relative error.
            faintness = math.sqrt(powers.max() / (powers[planes].max() or np.inf))
            values[stokes] = self._coarser(faintness)._spectral_transform(spectra).forward(visible[planes])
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
        image = np.empty((self.spectra.planes, *shape_of(self.window)), np.float32)
        for stokes, planes, spectra in self._by_rotation(self.spectra):
            image[planes] = self._spectral_transform(spectra).adjoint(values[stokes])
        return image

    def _transforms(self, rows: Rows, backend: Backend) -> Callable[[float | None], Operator]:
        """For any frequency of the responses: from the Stokes parameters on the window to these rows."""
        grid, (east, north) = self.grid.placed(self.window)
        centre = east + self.centre[0], north + self.centre[1]
        groups = row_groups(rows, self.terms)
        transforms = [
            backend.of_pixels(grid, group.rows, accuracy=self.accuracy, w_terms=self.w_terms, centre=centre)
            for group in groups
        ]
        return lambda frequency: ThroughTerms(
            groups, transforms, lambda response: response.on_pixels(self.window, frequency)
        )

    def _coarser(self, factor: float) -> "PixelOperator":
        factor = max(min(factor, _MOST_COARSENING, COARSEST_ACCURACY / self.accuracy), 1.0)
        # A change of precision would change the type of the result.
        accuracy = self.accuracy * factor if self.accuracy >= FINEST_SINGLE_ACCURACY else self.accuracy
        return replace(self, accuracy=accuracy, spectral_accuracy=self.spectral_accuracy * factor)

    @property
    def _mixes_stokes(self) -> bool:
        return any(term.polarizes for term in self.terms)

    def _by_rotation(self, spectra: Spectra) -> Iterator[tuple[list[int], list[int], Spectra]]:
        """Some Stokes parameters, their planes and their spectra. Those that do not rotate need fewer images."""
        band = spectra.band
        for part in [spectra] if self._mixes_stokes else spectra.by_rotation():
            stokes = [band.stokes.index(name) for name in part.band.stokes]
            yield stokes, [plane for plane, name in enumerate(spectra.plane_stokes) if name in part.band.stokes], part

    def _spectral_transform(self, spectra: Spectra) -> Operator:
        return SpectralTransform(
            shape=shape_of(self.window),
            rows=self.rows,
            spectra=spectra.within(self.window),
            transforms=self._transforms,
            steepness=sum(term.steepness for term in self.terms),
            common_rm=0.0 if self._mixes_stokes else spectra.common_rm,
            backend=self.backend,
            accuracy=self.spectral_accuracy,
        )
