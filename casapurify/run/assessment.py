"""Whether the residual looks like noise, and if not, why."""

from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.units import format_angle
from casapurify.imaging.method import Solution
from casapurify.imaging.reports import LowRankReport
from casapurify.likelihood.likelihood import Likelihood
from casapurify.priors.detection import robust_deviation

# Noise alone gives one for the ratios, and a peak near 5σ in a million beams. Diffuse emission just below
# the noise can raise the rms by 40%, so up to the second ratio only a source found outside is a fault.
_SUSPECT_RATIO, _WORST_RATIO, _WORST_PEAK = 1.4, 1.6, 8.0
_WIDER, _MOST_PIXELS = 4, 3072


def assess(likelihood: Likelihood, solution: Solution, masked: bool) -> str | None:
    """None if the residual is noise-like; else the evidence and the likely cause."""
    residual, sigma = solution.fit.residual[0], np.sqrt(solution.variance)
    if isinstance(solution.report, LowRankReport):
        ratio, peak = np.sqrt(solution.report.misfit_over_noise or 0), 0.0
        evidence = f"the model misfits by {ratio:.1f} times the noise"
    else:
        ratio, peak = residual.std() / sigma, np.abs(residual).max() / sigma
        evidence = f"its rms is {ratio:.1f} and its peak {peak:.0f} times what the scatter of the visibilities implies"
    if ratio < _SUSPECT_RATIO and peak < _WORST_PEAK:
        return None
    if place := likelihood.ranks.agree(_source_outside(likelihood, solution.sky.pixels)):
        cause = f"There seems to be a source outside the field, {place}: widen imsize to include it."
    elif ratio > _WORST_RATIO or peak > _WORST_PEAK * max(ratio, 1):
        cause = _likely_cause(solution, masked)
    else:
        return None
    return f"The residual is not noise-like: {evidence}. {cause}"


def _likely_cause(solution: Solution, masked: bool) -> str:
    if not solution.converged:
        return "The run has not converged: go on with restart=True."
    if masked and solution.fit.residual[0].max() > -1.5 * solution.fit.residual[0].min():
        return "The likely cause is emission outside the mask: widen it."
    return (
        "The likely cause is calibration error, or else emission far outside the field: "
        "try selfcal, leakage or sysnoise, or a larger imsize."
    )


def _source_outside(likelihood: Likelihood, model: Array) -> str | None:
    """Where the residual of a wider field peaks, if that is well outside this one."""
    grid = likelihood.grid
    limits = [
        min(_WIDER * size, _MOST_PIXELS, int(1.3 / step)) for size, step in ((grid.ny, grid.dy), (grid.nx, grid.dx))
    ]
    wide = grid.resized(*map(max, limits, grid.shape))
    # The stations' terms are not known beyond the field.
    if wide == grid or likelihood.stations:
        return None
    window = grid.window_in(wide)
    padded = grid.padded_to(wide, likelihood.mueller.forward(model) if likelihood.mueller else model)
    image = replace(likelihood, grid=wide, mueller=None, nuisance=None, accuracy=1e-3).fit(padded).residual[0]
    y, x = np.unravel_index(np.argmax(image), image.shape)
    # Calibration errors are as often negative as positive; a missed source is not.
    if image[y, x] < max(1.5 * np.abs(image[window]).max(), -1.5 * image.min(), 6 * robust_deviation(image)):
        return None
    east, north = wide.east[0, x], wide.north[y, 0]
    return (
        f"{format_angle(abs(east), 3)} {'east' if east > 0 else 'west'} and "
        f"{format_angle(abs(north), 3)} {'north' if north > 0 else 'south'} of the centre"
    )
