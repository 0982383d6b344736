"""What each correlation measures of the Stokes parameters."""

from collections.abc import Iterable

import numpy as np

from casapurify.core.arrays import Array

STOKES = "IQUV"
CASACORE_CODES = dict(enumerate(("I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"), start=1))
CASACORE_CODES.update(enumerate(("RX", "RY", "LX", "LY", "XR", "XL", "YR", "YL"), start=13))
CIRCULAR = ("RR", "RL", "LR", "LL")
FITS_CODES = {
    **dict(enumerate(STOKES, start=1)),
    **{-code: name for code, name in enumerate(("RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"), start=1)},
}

# (a, b, s, t, k): the correlations a and b measure s + k·t and s − k·t.
PAIRS = (("RR", "LL", "I", "V", 1), ("RL", "LR", "Q", "U", 1j), ("XX", "YY", "I", "Q", 1), ("XY", "YX", "U", "V", 1j))

HANDS = {"XY": np.eye(2, dtype=complex), "RL": np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)}
"""The voltages of a pair of feeds, from the field's components to the north and to the east."""


def response(correlations: tuple[str, ...], stokes: str) -> Array:
    """The matrix (correlation, Stokes) that gives each correlation of a sky with only these parameters."""
    table: dict[str, dict[str, complex]] = {name: {name: 1} for name in STOKES}
    for a, b, s, t, k in PAIRS:
        table[a], table[b] = {s: 1, t: k}, {s: 1, t: -k}
    return np.array([[table.get(name, {}).get(s, 0) for s in stokes] for name in correlations], complex)


def hands_of(correlations: Iterable[str]) -> str:
    """'RL' or 'XY' if the correlations are all of those hands, else ''."""
    return next((hands for hands in HANDS if set("".join(correlations)) <= set(hands)), "")


def to_circular(correlations: tuple[str, ...]) -> Array | None:
    """The unitary matrix (circular, given) for all four correlations of a circular feed with a linear one."""
    if len(set(correlations)) != 4 or any(len(name) != 2 for name in correlations) or hands_of(correlations):
        return None
    first, second = (hands_of(hands) for hands in zip(*correlations, strict=True))
    if not (first and second):
        return None
    matrix = np.kron(HANDS["RL"] @ HANDS[first].conj().T, (HANDS["RL"] @ HANDS[second].conj().T).conj())
    return matrix[:, [2 * first.index(a) + second.index(b) for a, b in map(list, correlations)]]


def is_measured(name: str, correlations: tuple[str, ...], stokes: str, joint: bool) -> bool:
    """Whether these correlations determine one Stokes parameter when `stokes` are imaged."""
    for a, b, s, t, k in PAIRS:
        held = len({a, b} & {*correlations})
        # A lone cross-hand carries two real skies in one complex one; a lone parallel hand cannot.
        lone_serves = (joint and k == 1j and {s, t} <= {*stokes}) or (name == s != "Q" and t not in stokes)
        if name in (s, t) and (held == 2 or (held == 1 and lone_serves)):
            return True
    return name in correlations
