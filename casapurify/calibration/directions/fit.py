"""Fitting one term that varies with direction, under the prior in time that has the greatest evidence."""

from dataclasses import dataclass

import numpy as np

from casapurify.calibration.directions.equations import BrightSky, SlotEquations
from casapurify.calibration.directions.free_spectra import beside_free_spectra
from casapurify.calibration.signal.smoothing import Quadratic, SkyModes, smoothed
from casapurify.core.arrays import Array
from casapurify.jones.directions.effects import Effects
from casapurify.jones.directions.term import DirectionTerm

# The deviations of the weak priors on free station gains, and on a term's constants.
_GAIN_SPREAD = 1.0
_CONSTANT_SPREAD = 0.5
# Steps go on while one takes this share off what χ² has beyond the noise.
_LEAST_GAIN = 0.3
# The sky has caught up with a term once a fit gains less than this in χ² for each value.
_SETTLED = 0.2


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
    is_first = prior is None
    frees_sky = term.mimics_fluxes and steps > 1
    for _ in range(steps):
        equations = bright.equations(effects, term, log_gains, bright.frequency if frees_sky else None)
        variance = max(equations.row_variance, thermal)
        reduced = _Reduced(equations, term.values, variance, of_sky=3 * len(bright.directions) * frees_sky)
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
    explained = min(explained, max(excess, gain))
    # The values would keep whatever the first sky had absorbed. But a sky that is still following them misleads.
    if frees_sky and (is_first or explained < _SETTLED * values.size):
        moved = beside_free_spectra(
            reduced.problem, reduced.spectra, term.times.steps, variance, prior, are_power_laws=bright.are_power_laws
        )
        explained += np.einsum("ta,tab,tb->", moved - values, reduced.problem.hessians, moved - values) / thermal
        term = term.with_values(moved)
    return TermFit(term=term, evidence=evidence, explained=explained, excess=excess, prior=prior)


class _Reduced:
    """The equations for a term's values, with any free gains at their best. The last few unknowns are `of_sky`."""

    def __init__(self, equations: SlotEquations, values: Array, variance: float, of_sky: int) -> None:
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
        end = gradients.shape[1] - of_sky
        self.spectra, modes = (
            SkyModes(
                hessians[:, span, span].sum(axis=0),
                hessians[:, span, :count].swapaxes(0, 1),
                gradients[:, span].sum(axis=0),
            )
            for span in (slice(end, None), slice(count, end))
        )
        self._modes = modes._replace(hessian=modes.hessian + variance / _CONSTANT_SPREAD**2 * np.eye(end - count))
        self._solved = np.delete(self._solved, np.s_[end:-1], axis=2)
        self.problem = Quadratic(
            hessians=hessians[:, :count, :count],
            gradients=gradients[:, :count],
            values=values,
            modes=self._modes if end > count else None,
        )

    def constants(self, step: Array) -> Array:
        hessian, coupling, gradient = self._modes
        return np.linalg.solve(hessian, gradient - np.tensordot(coupling, step, 2))

    def gains(self, step: Array, constants: Array) -> Array:
        """(slot, station): the change of their logarithms."""
        moves = np.column_stack([-step, np.tile(-constants, (len(step), 1)), np.ones(len(step))])
        return np.einsum("tgk,tk->tg", self._solved, moves).view(complex)
