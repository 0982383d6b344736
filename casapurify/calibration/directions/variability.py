"""Finding the points that vary, and their fluxes at each time."""

from dataclasses import dataclass, replace

import numpy as np

from casapurify.calibration.directions.equations import BrightSky
from casapurify.calibration.signal.smoothing import Quadratic, smoothed
from casapurify.core.arrays import Array
from casapurify.data.products import Products
from casapurify.data.stream import Stream
from casapurify.data.views import SINGLE_DISH
from casapurify.jones.directions.effects import Effects
from casapurify.jones.directions.light_curves import LightCurves
from casapurify.jones.directions.term import SolutionTimes
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.points import Points

# So many points are tried at once, if their χ² in time is this many deviations above the others'.
_MOST_TRIED = 8
_SUSPECT = 3.0
# Twice the logarithm of the Bayes factor that a light curve needs.
_DECISIVE = 22.0
# Calibration leaves a steady source varying by up to this rms.
_LEAST_VARIATION = 0.005


def suspects(data: VisibilityTerm, residuals: Stream[Products], points: Points, times: SolutionTimes) -> Array:
    """The places of the points at which the residual varies most from one slot to the next."""
    unit = Points(np.ones((1, len(points))), points.places, points.spreads, points.carriers)
    sums, weights = np.zeros((len(times), len(points))), np.zeros(len(times))
    equation = replace(data.equation, chain=data.equation.chain.unpolarized)

    def add(chunk: Products) -> None:
        slots = times.slots(chunk.time)
        for slot in () if chunk.view == SINGLE_DISH else np.unique(slots):
            rows = chunk.rows(slots == slot)
            weighted = rows.to_stokes(rows.data * rows.weights)[:1]
            sums[slot] += chunk.unit * unit.gradient(equation.aperture(rows, np.inf), weighted)[0, 0]
            weights[slot] += chunk.unit * np.sum(np.abs(rows.response[:, 0]) ** 2 @ rows.weights.sum(axis=2))

    sums, weights = residuals.accumulate(add, sums, weights)
    used = weights > 0
    about_mean = sums[used] - np.outer(weights[used], sums.sum(axis=0) / weights.sum())
    chi2 = np.sum(about_mean**2 / weights[used, None], axis=0)
    # A few points cannot show what is usual.
    usual = np.median(chi2) * (1 + _SUSPECT * np.sqrt(2 / used.sum())) if len(chi2) > _MOST_TRIED else 0.0
    worst = np.argsort(-chi2)[:_MOST_TRIED]
    return points.places[worst[chi2[worst] > usual]]


@dataclass(frozen=True, eq=False)
class CurveFit:
    """`term` has the curves that the data call for, if any. The rest is as in `TermFit`."""

    term: LightCurves | None
    explained: float
    excess: float


def fit_curves(bright: BrightSky, effects: Effects, term: LightCurves, *, thermal: float) -> CurveFit:
    """The `effects` hold the `term`, with a curve for every suspect. The equations are linear in them."""
    equations = bright.equations(effects, term, None)
    hessians, right = equations.hessians, equations.gradients + np.einsum("tij,tj->ti", equations.hessians, term.values)
    whole = np.einsum("ti,ti->", right, _inverse(hessians) @ right[..., None] @ np.ones(1))
    now = np.sum(term.values * (2 * right - np.einsum("tij,tj->ti", hessians, term.values)))
    excess = equations.chi2 / thermal - equations.freedom
    # What the curves leave of each row is noise to them.
    left = max(excess - (whole - now) / thermal, 0) / max(excess, 1)
    variance = thermal + max(equations.row_variance - thermal, 0) * left

    kept = np.ones(len(term.places), bool)
    while True:
        values, errors = _curves(hessians[:, kept][:, :, kept], right[:, kept], variance)
        evidences = [_evidence(*curve, term.times) for curve in zip(values.T, errors.T, strict=True)]
        if min(evidences) > _DECISIVE:
            break
        # Of two close neighbours, each is measured well only once the other is known to be steady.
        kept[np.flatnonzero(kept)[np.argmin(evidences)]] = False
        if not kept.any():
            return CurveFit(None, 0.0, excess)
    change = -term.values
    change[:, kept] += values
    explained = float(np.einsum("ti,tij,tj->", change, hessians, change)) / thermal
    return CurveFit(replace(term, places=term.places[kept], values=values, errors=errors), explained, excess)


def _inverse(hessians: Array) -> Array:
    scales = np.einsum("tii->ti", hessians)
    return np.linalg.inv(hessians + (1e-6 * scales + 1e-12)[..., None] * np.eye(hessians.shape[1]))


def _curves(hessians: Array, right: Array, variance: float) -> tuple[Array, Array]:
    """The values (slot, curve) less their mean, which is the image's to hold, and their errors."""
    covariances, weights = _inverse(hessians), np.einsum("tii->ti", hessians)
    values = np.einsum("tij,tj->ti", covariances, right)
    values -= np.sum(weights * values, axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    return values * (weights > 0), np.where(weights > 0, np.sqrt(variance * np.einsum("tii->ti", covariances)), np.inf)


def _evidence(values: Array, errors: Array, times: SolutionTimes) -> float:
    """Twice the logarithm of the Bayes factor against a steady flux."""
    weights = errors**-2.0
    if weights @ values**2 < _LEAST_VARIATION**2 * weights.sum() or np.count_nonzero(weights) < 2:
        return -np.inf
    problem = Quadratic(
        hessians=weights[:, None, None], gradients=(weights * values)[:, None], values=np.zeros((len(values), 1))
    )
    # A single flash needs no smoothness to stand out.
    flash = np.max(weights * values**2) - 2 * np.log(len(values)) - np.log(np.max(weights * values**2) + 1)
    return max(smoothed(problem, times.steps, 1.0, None, search=True).evidence, flash)
