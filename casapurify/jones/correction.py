"""Dividing the station terms out of the data, and how the result depends on their values.

The data are V_ab = P_a·B·P_b†, where P = J₁·…·J_n is the product of the chain's station terms.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.stokes import hands_of
from casapurify.data.visibilities import Visibilities
from casapurify.errors import DataError, ParameterError
from casapurify.jones.algebra import conjugate_transpose, determinant, inverse, is_full, is_scalar, multiply
from casapurify.jones.chain import Chain
from casapurify.jones.station_term import Derivative, StationTerm


def divided_out(chain: Chain, chunk: Visibilities) -> Visibilities:
    """P_a⁻¹·V_ab·P_b⁻†, with the weights that follow."""
    for term in chain.station_terms:
        first = _checked(term.matrices(chunk, chunk.antenna1), term, chunk)
        second = _checked(term.matrices(chunk, chunk.antenna2), term, chunk)
        chunk = divided_by(chunk, first, second, keep_weights=term.is_near_identity)
    return chunk


def divided_by(chunk: Visibilities, first: Array, second: Array, *, keep_weights: bool = False) -> Visibilities:
    """The same for the matrices at the two ends of each row. Only full ones may `keep_weights`."""
    if is_full(first):
        return _unmixed(chunk, first, second, keep_weights)
    if np.all(first == 1) and np.all(second == 1):
        return chunk
    factors = by_correlation(first, chunk, end=0) * by_correlation(second, chunk, end=1).conj()
    factors = factors.astype(np.complex64)
    return replace(chunk, data=chunk.data / factors, weights=chunk.weights * np.abs(factors) ** 2)


def linearised(chain: Chain, term: StationTerm, chunk: Visibilities, model: Array) -> Iterator[Derivative]:
    """The derivatives (correlation, row, channel) of the corrected data by what is left of a term's values.

    A change dJ of the term turns P into P·(1 + E), with E = S⁻¹·J⁻¹·dJ·S, where S is the product of the terms after
    it. Corrected data that were the `model` M then become M + E_a·M + M·E_b†.
    """
    for end, stations in enumerate((chunk.antenna1, chunk.antenna2)):
        for indices, change in _relative_changes(chain, term, chunk, stations):
            change = change.astype(model.dtype)
            if not is_full(change):
                factors = by_correlation(change, chunk, end)
                yield indices, (factors.conj() if end else factors) * model
                continue
            coherency = as_matrices(chunk, model, present=np.True_)
            changed = multiply(coherency, conjugate_transpose(change)) if end else multiply(change, coherency)
            yield indices, changed[hand_indices(chunk)]


def _relative_changes(chain: Chain, term: StationTerm, chunk: Visibilities, stations: Array) -> Iterator[Derivative]:
    """E for each of the term's derivatives."""
    terms = chain.station_terms
    later_terms = terms[terms.index(term) + 1 :]
    undone = None if term.is_near_identity else inverse(term.matrices(chunk, stations))
    later = None
    for indices, derivative in term.derivatives(chunk, stations):
        change = _checked(derivative, term, chunk)
        if undone is not None:
            change = multiply(undone, change)
        # A scalar commutes with every later term.
        if later_terms and not is_scalar(change):
            if later is None:
                later = reduce(multiply, (other.matrices(chunk, stations) for other in later_terms))
            change = multiply(inverse(later), multiply(change, later))
        yield indices, change


def _unmixed(chunk: Visibilities, first: Array, second: Array, keep_weights: bool) -> Visibilities:
    """With full matrices divided out. The correlations' noise is still taken as independent."""
    coherency = as_matrices(chunk, chunk.data, present=chunk.weights > 0)
    coherency = multiply(multiply(inverse(first), coherency), conjugate_transpose(inverse(second)))
    first_hand, second_hand = hand_indices(chunk)
    # A cross-hand cannot be corrected where neither parallel hand was measured.
    weights = chunk.weights * (chunk.weights[first_hand == second_hand] > 0).any(axis=0)
    if not keep_weights:
        weights *= np.abs(determinant(first) * determinant(second))
    data = coherency[first_hand, second_hand] * (weights > 0)
    return replace(chunk, data=data.astype(np.complex64), weights=weights)


def by_correlation(matrices: Array, chunk: Visibilities, end: int) -> Array:
    """The factor that scalar or diagonal matrices at one end of the baselines put on each correlation."""
    return matrices if is_scalar(matrices) else matrices[hand_indices(chunk)[end]]


def hand_indices(chunk: Visibilities) -> tuple[Array, Array]:
    """The row and the column of each correlation in a 2 × 2 matrix."""
    hands = hands_of(chunk.correlations)
    if not hands:
        raise DataError(
            f"A Jones term that tells the hands apart needs the feeds' own correlations, but the data have "
            f"{', '.join(chunk.correlations)}."
        )
    first, second = np.array([[hands.index(hand) for hand in name] for name in chunk.correlations]).T
    return first, second


def as_matrices(chunk: Visibilities, planes: Array, present: Array | np.bool_) -> Array:
    """(correlation, row, channel) → (2, 2, row, channel).

    A missing parallel hand is best guessed by the other, and a missing cross-hand by zero.
    """
    entries = hand_indices(chunk)
    matrices = np.zeros((2, 2, *chunk.shape), planes.dtype)
    known = np.zeros(matrices.shape, bool)
    matrices[entries] = planes
    known[entries] = present
    for hand, other in ((0, 1), (1, 0)):
        np.copyto(matrices[hand, hand], matrices[other, other], where=~known[hand, hand])
    return matrices


def _checked(matrices: Array, term: StationTerm, chunk: Visibilities) -> Array:
    rows, channels = chunk.shape
    shape = np.shape(matrices)
    if shape[:-2] not in ((), (2,), (2, 2)) or shape[-2:] not in ((rows, channels), (rows, 1)):
        raise ParameterError(
            f"The Jones term {type(term).__name__} gave an array of shape {shape} for {rows} rows and {channels} "
            "channels. It must be (row, channel), (2, row, channel) or (2, 2, row, channel), where channel may be 1."
        )
    return matrices
