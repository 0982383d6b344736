"""Whether the residual looks like noise, and if not, why."""

from collections.abc import Callable

import numpy as np

from casapurify.calibration.gain_trials import GainTrials
from casapurify.core.tile import Tile
from casapurify.core.units import format_angle
from casapurify.imaging.method import Solution
from casapurify.imaging.reports import LowRankReport
from casapurify.likelihood.likelihood import Likelihood
from casapurify.likelihood.surroundings import surroundings
from casapurify.priors.detection import WORST_PEAK, is_faulty, is_suspect, robust_deviation
from casapurify.sky.model import Sky

# Gains take a share of any residual's power, by their number. They are its cause if they take this much of the rest.
_LEAST_SHARE = 0.25
# Where their number is this share of the measurements', gains and sky cannot be judged one at a time.
_FEW_STATIONS = 0.15
TRY_SELFCAL = "Try selfcal='ap', with solint left out."
_AGAIN = "Try a shorter solint, or run again with this model as the startmodel."


def assess(
    likelihood: Likelihood,
    solution: Solution,
    masked: bool,
    positive: bool,
    selfcal: bool,
    trials: Callable[[], GainTrials],
) -> str | None:
    """None if the residual is noise-like; else the evidence and the likely cause."""
    tile, sigma = likelihood.tile, np.sqrt(solution.variance)
    if isinstance(solution.report, LowRankReport):
        ratio, peak = np.sqrt(solution.report.misfit_over_noise or 0), 0.0
        evidence = f"the model misfits by {ratio:.1f} times the noise"
    else:
        ratio, peak = solution.excess(tile)
        evidence = f"its rms is {ratio:.1f} and its peak {peak:.0f} times what the scatter of the visibilities implies"
    ratio, peak = likelihood.ranks.agree((ratio, peak))
    if not is_suspect(ratio, peak):
        return None
    lowest, highest = tile.extremes(solution.fit.residual[0])
    brightest = max(solution.sky.points.peak, tile.extremes(solution.sky.pixels[0])[1])
    if positive and -lowest > max(1.5 * highest, WORST_PEAK * sigma, 0.1 * brightest):
        cause = "It is mostly negative, as absorption in a continuum-subtracted cube is: set positive=False."
    elif place := likelihood.ranks.agree(_source_outside(likelihood, solution.sky)):
        cause = f"There seems to be a source outside the field, {place}: widen imsize to include it."
    elif not is_faulty(ratio, peak):
        return None
    elif not solution.converged:
        cause = "The run has not converged: go on with restart=True."
    elif masked and highest > -1.5 * lowest:
        cause = "The likely cause is emission outside the mask: widen it."
    else:
        cause = _by_gains(solution, tile, trials(), selfcal)
    return f"The residual is not noise-like: {evidence}. {cause}"


def _by_gains(solution: Solution, tile: Tile, trials: GainTrials, selfcal: bool) -> str:
    residual, other = solution.fit.residual, ""
    if not solution.sky.is_empty_on(tile):
        trial = trials.best(amplitudes=True)
        after, before = tile.sum([np.sum(own**2) for own in (trials.residual_with(trial), residual)])
        left = float(after / before)
        by_chance = trial.parameters / (2 * trial.cells)
        if max(left, 1 - trial.share) < (1 - _LEAST_SHARE) * (1 - by_chance):
            return (
                f"The likely cause is calibration error: station gains would lower its rms by {1 - np.sqrt(left):.0%} "
                f"at once. {_AGAIN if selfcal else TRY_SELFCAL}"
            )
        other = "Station gains do not account for it. "
        if by_chance > _FEW_STATIONS and not selfcal:
            other = (
                f"Against this model station gains lower its rms by only {max(1 - np.sqrt(left), 0):.0%}, but with so "
                "few stations the model can absorb their errors, which selfcal='ap' would show. "
            )
    polarized = len(residual) > (solution.sky.spectra.band.terms if solution.sky.spectra else 1)
    return (
        f"{other}Look for what the model cannot hold: patchy emission near the noise, emission far outside the field, "
        f"a sky that changes over the band or in time, {'leakage, ' * polarized}"
        "errors of single baselines, or detail finer than the cell."
    )


def _source_outside(likelihood: Likelihood, sky: Sky) -> str | None:
    """Where the residual of a wider field peaks, if that is well outside this one."""
    if not (wide := surroundings(likelihood, sky.pixels)):
        return None
    image, grid = wide.less(sky.points).first_residual(), wide.grid
    y, x = np.unravel_index(np.argmax(image), image.shape)
    inside = np.abs(image[likelihood.grid.window_in(grid)]).max()
    # Calibration errors are as often negative as positive; a missed source is not.
    if image[y, x] < max(1.5 * inside, -1.5 * image.min(), 6 * robust_deviation(image)):
        return None
    east, north = grid.east[0, x], grid.north[y, 0]
    return (
        f"{format_angle(abs(east), 3)} {'east' if east > 0 else 'west'} and "
        f"{format_angle(abs(north), 3)} {'north' if north > 0 else 'south'} of the centre"
    )
