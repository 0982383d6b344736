"""A Fourier transform of what the direction-dependent terms leave of the sky."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import cast

import numpy as np

from casapurify.backends.gridder import FourierTransform
from casapurify.core.arrays import Array
from casapurify.data.visibilities import Rows
from casapurify.jones.term import DirectionalTerm, Response
from casapurify.optim.operators.operator import Operator


@dataclass(frozen=True, eq=False)
class RowGroup:
    """Rows that see the sky alike."""

    chosen: Array | None
    """Their numbers in the chunk, or None for all of it."""
    rows: Rows
    responses: tuple[Response, ...]
    """In the order in which the signal meets them."""


def row_groups(rows: Rows, terms: Sequence[DirectionalTerm]) -> list[RowGroup]:
    """`terms` are in the chain's order. Each may split the groups that those before it have made."""
    groups = [RowGroup(None, rows, ())]
    for term in terms:
        groups = [
            _narrowed(group, chosen, response) for group in groups for chosen, response in term.responses(group.rows)
        ]
    return groups


def _narrowed(group: RowGroup, chosen: Array | None, response: Response) -> RowGroup:
    responses = (response, *group.responses)
    if chosen is None:
        return replace(group, responses=responses)
    return RowGroup(chosen if group.chosen is None else group.chosen[chosen], group.rows.rows(chosen), responses)


@dataclass(frozen=True, eq=False)
class Sequential(Operator):
    """Some operators, one after another."""

    operators: Sequence[Operator]

    def forward(self, image: Array) -> Array:
        for operator in self.operators:
            image = operator.forward(image)
        return image

    def adjoint(self, values: Array) -> Array:
        for operator in reversed(self.operators):
            values = operator.adjoint(values)
        return values


@dataclass(frozen=True, eq=False)
class ThroughTerms(Operator):
    """V[rows of g] = F_g[R_g · sky] for each group g, with its Fourier transform F_g and its responses R_g.

    (Stokes, …) in Jy → (Stokes, row, channel) in Jy. F takes real skies, so a complex one costs two transforms.
    `operator_of` turns a response into the operator for this kind of sky.
    """

    groups: Sequence[RowGroup]
    transforms: Sequence[FourierTransform]
    operator_of: Callable[[Response], Operator]

    def forward(self, image: Array) -> Array:
        parts = []
        for group, transform in zip(self.groups, self.transforms, strict=True):
            apparent = self._response(group).forward(image)
            if np.iscomplexobj(apparent):
                parts.append(transform.forward(apparent.real) + 1j * transform.forward(apparent.imag))
            else:
                parts.append(transform.forward(apparent))
        if self.groups[0].chosen is None:
            return parts[0]
        order = np.argsort(np.concatenate([cast(Array, group.chosen) for group in self.groups]))
        return np.concatenate(parts, axis=1).take(order, axis=1)

    def adjoint(self, values: Array) -> Array:
        return reduce(np.add, map(partial(self._adjoint_of_group, values), self.groups, self.transforms))

    def _adjoint_of_group(self, values: Array, group: RowGroup, transform: FourierTransform) -> Array:
        if group.chosen is not None:
            values = values[:, group.chosen]
        apparent = transform.adjoint(values)
        if any(response.is_complex for response in group.responses):
            apparent = apparent + 1j * transform.adjoint(-1j * values)
        return np.ascontiguousarray(self._response(group).adjoint(apparent).real)

    def _response(self, group: RowGroup) -> Operator:
        return Sequential([self.operator_of(response) for response in group.responses])
