"""The measurement of points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casapurify.backends.gridder import FourierTransform
from casapurify.core.arrays import Array
from casapurify.data.visibilities import Rows
from casapurify.jones.term import DirectionalTerm
from casapurify.model.equation.backend import Backend
from casapurify.model.equation.smearing import Smearing
from casapurify.model.equation.through_terms import ThroughTerms, row_groups
from casapurify.optim.operators.operator import Operator


@dataclass(frozen=True, eq=False, kw_only=True)
class PointOperator(Operator):
    """V = Σ_k response(place_k) · flux_k · fringe_k, by a direct sum over the points that are `visible` to the rows.

    Its shapes are those of `Aperture.point_operator`. The derivatives leave out how the responses change with place.
    """

    places: Array
    spreads: Array
    visible: Array
    rows: Rows
    terms: Sequence[DirectionalTerm]
    by_channel: bool
    backend: Backend
    noise: float
    smearing: Smearing | None

    def forward(self, image: Array) -> Array:
        if not self.visible.any():
            return np.zeros((len(image), *self.rows.shape), np.complex64)
        return self._transform.forward(image[..., self.visible])

    def adjoint(self, values: Array) -> Array:
        sums = np.zeros((len(values), 6, len(self.rows.frequencies) if self.by_channel else 1, len(self.places)))
        if self.visible.any():
            sums[..., self.visible] = self._transform.adjoint(values)
        return sums

    @cached_property
    def _transform(self) -> Operator:
        places = self.places[self.visible]
        spreads = self.spreads[self.visible]
        frequencies = self.rows.frequencies if self.by_channel else None
        groups = row_groups(self.rows, self.terms)
        sums = [
            _WithDerivativeAxis(
                self.backend.of_points(
                    group.rows, places, spreads, by_channel=self.by_channel, noise=self.noise, smearing=self.smearing
                )
            )
            for group in groups
        ]
        return ThroughTerms(groups, sums, lambda response: response.on_points(places, frequencies))


@dataclass(frozen=True, eq=False)
class _WithDerivativeAxis:
    """A direct sum whose channels and derivatives have an axis each."""

    direct: FourierTransform

    def forward(self, image: Array) -> Array:
        return self.direct.forward(image[:, 0])

    def adjoint(self, values: Array) -> Array:
        sums = self.direct.adjoint(values)
        return sums.reshape(len(sums), 6, -1, sums.shape[-1])
