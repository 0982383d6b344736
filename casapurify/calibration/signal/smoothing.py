"""Values for each slot and station that are as smooth, and as small, as the evidence says."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import minimize

from casapurify.core.arrays import Array
from casapurify.jones.signal.slots import Steps

# The natural logarithms of the prior's deviation, of its correlation length in steps, and of the distance that an
# edge adds in such lengths: their limits, and where a first search starts.
_LIMITS = ((-12.0, 1.0), (-2.0, 12.0), (-8.0, 3.0))
_FIRST_LENGTHS = (0.0, 3.0, 8.0)
# It keeps rounding from making a Hessian indefinite, as a share of its diagonal.
_RIDGE = 1e-11


class SkyModes(NamedTuple):
    """Some changes s of the sky that are left free. They add sᵀAs + 2sᵀCδ − 2hᵀs to χ²."""

    hessian: Array  # A, (mode, mode)
    coupling: Array  # C, (mode, slot, station)
    gradient: Array  # h


@dataclass(frozen=True, eq=False, kw_only=True)
class Quadratic:
    """A step δ from the present `values` changes χ² by Σ over slots of δᵀHδ − 2gᵀδ."""

    hessians: Array  # H, (slot, station, station)
    gradients: Array  # g, (slot, station)
    values: Array
    modes: SkyModes | None = None

    def chi2(self, values: Array) -> float:
        """Its change, with the sky's modes at their best."""
        step = values - self.values
        change = np.einsum("ta,tab,tb->", step, self.hessians, step) - 2 * np.sum(self.gradients * step)
        if self.modes is None:
            return float(change)
        gradient = self.modes.gradient - np.tensordot(self.modes.coupling, step, 2)
        return float(change - gradient @ np.linalg.pinv(self.modes.hessian) @ gradient)


class Smoothed(NamedTuple):
    values: Array
    evidence: float
    """Twice the logarithm of the Bayes factor against values of zero."""
    prior: Array
    """Its three parameters, for the next search to start from."""


def smoothed(problem: Quadratic, steps: Steps, variance: float, start: Array | None, search: bool) -> Smoothed:
    """The posterior mean under the prior with the greatest evidence. χ² is in units of `variance`.

    Without a `search`, the prior is that of the `start`, or else the best of a few.

    Each station's values are an Ornstein–Uhlenbeck process along the slots. Its precision is tridiagonal, so the whole
    system is banded, and one Cholesky factor gives both the mean and the evidence.
    """
    system = _BandedSystem(problem, steps, variance)
    if start is None:
        start = max(
            (np.array([system.log_spread, length, -2.0]) for length in _FIRST_LENGTHS),
            key=lambda prior: system.solve(prior)[1],
        )
    if not search:
        return Smoothed(*system.solve(start), start)
    low, high = np.transpose(_LIMITS)
    start = np.clip(start, low, high - 1)
    best = minimize(
        lambda prior: -system.solve(prior)[1],
        start,
        method="Nelder-Mead",
        bounds=_LIMITS,
        options={"initial_simplex": start + np.eye(4, 3, -1), "xatol": np.inf, "fatol": 2.0, "maxfev": 40},
    ).x
    return Smoothed(*system.solve(best), best)


class _BandedSystem:
    def __init__(self, problem: Quadratic, steps: Steps, variance: float) -> None:
        self._steps = steps
        self._shape = slots, stations = problem.values.shape
        hessians = problem.hessians / variance
        bands = np.zeros((stations + 1, slots, stations))
        for offset in range(stations):
            bands[offset, :, : stations - offset] = hessians.diagonal(-offset, axis1=1, axis2=2)
        bands[0] *= 1 + _RIDGE
        self._bands = bands
        # From here on the unknowns are the values themselves, and not their steps.
        right = problem.gradients / variance + np.einsum("tab,tb->ta", hessians, problem.values)
        modes = problem.modes or SkyModes(np.zeros((0, 0)), np.zeros((0, slots, stations)), np.zeros(0))
        coupling = modes.coupling.reshape(len(modes.gradient), right.size) / variance
        self._right = np.vstack([right.ravel(), coupling]).T
        self._mode_hessian = modes.hessian / variance + np.diag(_RIDGE * modes.hessian.diagonal() / variance + 1e-9)
        self._mode_gradient = modes.gradient / variance + coupling @ problem.values.ravel()
        self._without = _log_evidence(self._mode_hessian, self._mode_gradient)
        self.log_spread = np.log((np.sum(right**2) + 1e-30) / (np.sum(bands[0] ** 2) + 1e-30)) / 2

    def solve(self, prior: Array) -> tuple[Array, float]:
        """The values, and their evidence."""
        spread, length, edge = np.exp(prior)
        correlations = np.exp(-np.maximum(self._steps.distances, 0.1) / length - edge * self._steps.is_edge)
        stiffness = 1 / (1 - correlations**2)
        diagonal = np.append(1, stiffness) + np.append(stiffness - 1, 0)
        bands = self._bands.copy()
        bands[0] += diagonal[:, None] / spread**2
        bands[-1, :-1] -= (correlations * stiffness)[:, None] / spread**2
        factor = cholesky_banded(bands.reshape(len(bands), -1), lower=True, overwrite_ab=True, check_finite=False)
        solved = cho_solve_banded((factor, True), self._right, check_finite=False)
        products = self._right.T @ solved
        hessian, gradient = self._mode_hessian - products[1:, 1:], self._mode_gradient - products[1:, 0]
        slots, stations = self._shape
        occam = 2 * np.log(factor[0]).sum() - stations * (np.log(stiffness).sum() - 2 * slots * np.log(spread))
        evidence = products[0, 0] - occam + _log_evidence(hessian, gradient) - self._without
        values = solved[:, 0] - solved[:, 1:] @ np.linalg.solve(hessian, gradient)
        return values.reshape(self._shape), float(evidence)


def _log_evidence(hessian: Array, gradient: Array) -> float:
    """Twice that of parameters with a flat prior."""
    return float(gradient @ np.linalg.solve(hessian, gradient) - np.linalg.slogdet(hessian)[1])
