"""Fitting the station terms' values to the data, at a fixed sky."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from casapurify.calibration.equations import Linearisation, SkyFreedom, Unknowns
from casapurify.jones.chain import Chain
from casapurify.sky.sky import Sky

# An rms change of the values, as fractions or radians, below which they have settled.
SETTLED = 2e-3
_MOST_STEPS = 12
# The linear model holds for a step of about this much.
_LARGEST_STEP = 0.7
# The terms trade against the fluxes of the brightest points, so this many are free while the terms are fitted.
_FREE_POINTS = 3
# A prior of this deviation keeps the sky's changes, as radians or fractions, within the reach of a linear model.
_FREE_SPREAD = 0.3


@dataclass(frozen=True, eq=False, kw_only=True)
class TermFit:
    chain: Chain
    variance: float
    """That of the dirty image, by what the fit leaves."""
    change: float = 0.0
    """The rms change of the values."""
    improvement: float = 0.0
    """The share of χ² that it takes off."""


def fit_terms(
    linearisation: Linearisation, chain: Chain, *, variance: float, free_shift: bool, learn_priors: bool
) -> TermFit:
    """Minimise χ²/variance + Σ (value/spread)² by Gauss–Newton steps: (T†WT + Λ)·step = T†Wr − Λ·values.

    T is the derivative of the corrected data, r the residual, and Λ = variance/spreads². The sky's brightest points,
    and with `free_shift` its place, are free in each step, but their changes are left to the next image.
    """
    start = Unknowns.of(chain)
    count = len(start)
    if not count:
        return TermFit(chain=chain, variance=variance)
    sky = linearisation.sky
    freedom = _sky_freedom(sky, shift=free_shift and any(term.can_move_sky for term in start.terms))
    spreads = np.append(start.spreads, np.full(len(freedom), _FREE_SPREAD))
    least_variance = 1e-12 * variance

    unknowns = start
    for number in range(_MOST_STEPS):
        hessian, gradient, chi2 = linearisation.normal_equations(unknowns, freedom=freedom)
        if number == 0:
            first_chi2 = chi2
        variance = min(variance, max(chi2 / linearisation.data.freedom, least_variance))
        precision = variance / spreads**2
        gradient = gradient - precision * np.pad(unknowns.values, (0, len(freedom)))
        step = spsolve((hessian + sparse.diags(precision)).tocsc(), gradient)
        last_chi2 = chi2 - step @ gradient
        unknowns = unknowns.with_values(unknowns.values + np.clip(step[:count], -_LARGEST_STEP, _LARGEST_STEP))
        if np.sqrt(np.mean(step[:count] ** 2)) < SETTLED / 4:
            break

    unknowns = unknowns.with_terms([term.regauged(spectral=sky.spectra is not None) for term in unknowns.terms])
    if learn_priors:
        variances = variance / (hessian.diagonal() + precision)
        unknowns = unknowns.with_terms([term.with_learned_prior(variances[span]) for term, span in unknowns.spans])
    return TermFit(
        chain=unknowns.chain,
        variance=variance,
        change=float(np.sqrt(np.mean((unknowns.values - start.values) ** 2))),
        improvement=1 - last_chi2 / first_chi2 if first_chi2 else 0.0,
    )


def _sky_freedom(sky: Sky, shift: bool) -> SkyFreedom:
    """Each plane of a free point may change by a share of the point's first plane."""
    parts = []
    for index in np.argsort(-sky.points.fluxes[0])[:_FREE_POINTS]:
        point = sky.points[[index]]
        parts += [point.with_fluxes(unit[:, None] * point.fluxes[0]) for unit in np.eye(len(point.fluxes))]
    return SkyFreedom(shift=shift, parts=tuple(parts))
