"""Fitting one term that varies with direction, under the prior in time that has the greatest evidence."""

from dataclasses import dataclass, replace

import numpy as np

from casapurify.calibration.directions.equations import BrightSky, SlotEquations
from casapurify.calibration.signal.smoothing import Quadratic, SkyModes, smoothed
from casapurify.core.arrays import Array
from casapurify.jones.directions.effects import Effects
from casapurify.jones.directions.term import DirectionTerm

# The deviations of the weak priors on free station gains, and on a term's constants.
_GAIN_SPREAD = 1.0
_CONSTANT_SPREAD = 0.5
# Steps go on while one takes this share off what χ² has beyond the noise.
_LEAST_GAIN = 0.3


@dataclass(frozen=True, eq=False, kw_only=True)
class TermFit:
    """χ² is in units of the thermal variance."""

    term: DirectionTerm
    evidence: float
    """Twice the logarithm of the Bayes factor against no such term."""
    explained: float
    """What the fit has taken off χ², beyond what any free gains could."""
    excess: float
    """What χ² had beyond the noise before the fit, less the same."""
    prior: Array


def fit_term(
    bright: BrightSky,
    effects: Effects,
    term: DirectionTerm,
    *,
    thermal: float,
    free_gains: bool,
    steps: int,
    prior: Array | None = None,
) -> TermFit:
    """By Gauss–Newton steps. The `effects` hold the `term`, and `thermal` is the noise's variance.

    With `free_gains` each station also has a gain in each slot, so that the term gets only what differs by direction.
    """
    log_gains = np.zeros((len(term.times), bright.stations), complex) if free_gains else None
    explained, excess = 0.0, None
    for _ in range(steps):
        equations = bright.equations(effects, term, log_gains)
        variance = max(equations.row_variance, thermal)
        reduced = _Reduced(equations, term.values, variance)
        values, evidence, prior = smoothed(reduced.problem, term.times.steps, variance, prior, search=True)
        step = values - term.values
        constants = reduced.constants(step)
        new = term.with_values(values).with_constants_moved(constants)
        effects, term = effects.with_term(new, term), new
        if log_gains is not None:
            log_gains = log_gains + reduced.gains(step, constants)
        left = (equations.chi2 - reduced.by_gains) / thermal - equations.freedom
        gain = -reduced.problem.chi2(values) / thermal
        explained, excess = explained + gain, left if excess is None else excess
        if gain < _LEAST_GAIN * left or gain < values.size:
            break
    assert excess is not None and prior is not None
    if (modes := term.sky_modes()) is not None:
        # Along these only the prior decides. Otherwise the values would keep whatever the first sky had absorbed.
        problem = _with_free_sky(reduced.problem, modes)
        term = term.with_values(smoothed(problem, term.times.steps, variance, prior, search=False).values)
    return TermFit(
        term=term, evidence=evidence, explained=min(explained, max(excess, gain)), excess=excess, prior=prior
    )


def _with_free_sky(problem: Quadratic, modes: Array) -> Quadratic:
    coupling = np.einsum("tab,ktb->kta", problem.hessians, modes)
    gradient = np.tensordot(modes, problem.gradients, 2)
    return replace(problem, modes=SkyModes(np.einsum("kta,lta->kl", modes, coupling), coupling, gradient))


class _Reduced:
    """The equations for a term's values, with any free gains at their best."""

    def __init__(self, equations: SlotEquations, values: Array, variance: float) -> None:
        hessians, gradients = equations.hessians, equations.gradients
        count, is_gain = values.shape[1], equations.is_gain
        coupling = hessians[:, is_gain][:, :, ~is_gain]
        ridge = variance / _GAIN_SPREAD**2 * np.eye(is_gain.sum())
        right = np.concatenate([coupling, gradients[:, is_gain, None]], axis=2)
        self._solved = np.linalg.solve(hessians[:, is_gain][:, :, is_gain] + ridge, right)
        taken = right.swapaxes(1, 2) @ self._solved
        self.by_gains = float(taken[:, -1, -1].sum())
        hessians = hessians[:, ~is_gain][:, :, ~is_gain] - taken[:, :-1, :-1]
        gradients = gradients[:, ~is_gain] - taken[:, :-1, -1]
        # Single precision can leave an eigenvalue a little below zero.
        hessians += 1e-6 * np.einsum(
            "tii,ij->tij", equations.hessians[:, ~is_gain][:, :, ~is_gain], np.eye(len(hessians[0]))
        )
        self._modes = SkyModes(
            hessians[:, count:, count:].sum(axis=0)
            + variance / _CONSTANT_SPREAD**2 * np.eye(gradients.shape[1] - count),
            hessians[:, count:, :count].swapaxes(0, 1),
            gradients[:, count:].sum(axis=0),
        )
        modes = self._modes if gradients.shape[1] > count else None
        self.problem = Quadratic(
            hessians=hessians[:, :count, :count], gradients=gradients[:, :count], values=values, modes=modes
        )

    def constants(self, step: Array) -> Array:
        hessian, coupling, gradient = self._modes
        return np.linalg.solve(hessian, gradient - np.tensordot(coupling, step, 2))

    def gains(self, step: Array, constants: Array) -> Array:
        """(slot, station): the change of their logarithms."""
        moves = np.column_stack([-step, np.tile(-constants, (len(step), 1)), np.ones(len(step))])
        return np.einsum("tgk,tk->tg", self._solved, moves).view(complex)
