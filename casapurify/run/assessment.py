"""Whether the residual looks like noise, and if not, why."""

import math
from dataclasses import replace

import numpy as np

from casapurify.backends.gridder import Gridder
from casapurify.calibration.gain_trials import GainTrials
from casapurify.core.arrays import Array
from casapurify.core.noise import robust_deviation
from casapurify.core.units import format_angle
from casapurify.imaging.progress import Solution
from casapurify.imaging.reports import LowRankReport
from casapurify.imaging.state import State
from casapurify.jones.chain import Chain
from casapurify.model.surroundings import surroundings
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.priors.detection import WORST_PEAK, is_faulty, is_suspect
from casapurify.sky.sky import Sky

# Gains take a share of any residual's power, by their number. They are its cause if they take this much of the rest.
_LEAST_SHARE = 0.25
# Where their number is this share of the measurements', gains and sky cannot be judged one at a time.
_FEW_STATIONS = 0.15
# One extreme of the residual stands out if it is this many times another.
_STANDS_OUT = 1.5
TRY_SELFCAL = "Try selfcal='ap', with solint left out."
_TRY_AGAIN = "Try a shorter solint, or run again with this model as the startmodel."


def assess(state: State, solution: Solution, *, masked: bool, selfcal: bool, gridder: Gridder) -> str | None:
    """None if the residual is noise-like; else the evidence and the likely cause.

    `masked` is whether the user gave a mask, and `selfcal` whether the gains' amplitudes and phases were solved.
    The `gridder` makes the passes that look for the cause.
    """
    if isinstance(solution.report, LowRankReport):
        ratio = math.sqrt(solution.report.misfit_over_noise or 0)
        peak = 0.0
        evidence = f"the model misfits by {ratio:.1f} times the noise"
    else:
        ratio, peak = solution.excess()
        evidence = f"its rms is {ratio:.1f} and its peak {peak:.0f} times what the scatter of the visibilities implies"
    if not is_suspect(ratio, peak):
        return None
    deepest = -float(solution.fit.residual[0].min())
    highest = float(solution.fit.residual[0].max())
    brightest = max(solution.sky.points.peak, float(solution.sky.image[0].max()))
    is_positive = state.task.stokes[0] == "I" and state.task.method.constraint != "signed"
    if is_positive and deepest > max(_STANDS_OUT * highest, WORST_PEAK * math.sqrt(solution.variance), 0.1 * brightest):
        cause = "It is mostly negative, as absorption in a continuum-subtracted cube is: set positive=False."
    elif place := _source_outside(state.data, solution.sky, gridder):
        cause = f"There seems to be a source outside the field, {place}: widen imsize to include it."
    elif not is_faulty(ratio, peak):
        return None
    elif not solution.converged:
        cause = "The run has not converged: go on with restart=True."
    elif masked and highest > _STANDS_OUT * deepest:
        cause = "The likely cause is emission outside the mask: widen it."
    else:
        cause = _gains_or_other_cause(state, solution, selfcal, gridder)
    return f"The residual is not noise-like: {evidence}. {cause}"


def _gains_or_other_cause(state: State, solution: Solution, selfcal: bool, gridder: Gridder) -> str:
    of_gains = ""
    if not solution.sky.is_empty:
        trials = GainTrials(state.store, state.data.with_gridder(gridder), solution.sky, state.task.stokes)
        trial = trials.best(amplitudes=True)
        power_left = float(np.sum(trials.residual_with(trial) ** 2) / np.sum(solution.fit.residual**2))
        lowered = 1 - math.sqrt(power_left)
        by_chance = trial.parameters / (2 * trial.cells)
        if max(power_left, 1 - trial.share) < (1 - _LEAST_SHARE) * (1 - by_chance):
            return (
                f"The likely cause is calibration error: station gains would lower its rms by {lowered:.0%} "
                f"at once. {_TRY_AGAIN if selfcal else TRY_SELFCAL}"
            )
        of_gains = "Station gains do not account for it. "
        if by_chance > _FEW_STATIONS and not selfcal:
            of_gains = (
                f"Against this model station gains lower its rms by only {max(lowered, 0):.0%}, but with so "
                "few stations the model can absorb their errors, which selfcal='ap' would show. "
            )
    leakage = "leakage, " if len(state.task.stokes) > 1 else ""
    return (
        f"{of_gains}Look for what the model cannot hold: patchy emission near the noise, emission far outside the "
        f"field, a sky that changes over the band or in time, {leakage}errors of single baselines, or detail finer "
        "than the cell."
    )


def _source_outside(data: VisibilityTerm, sky: Sky, gridder: Gridder) -> str | None:
    """Where the residual of a wider field peaks, if that is well outside this one."""
    wider = surroundings(data, sky)
    if wider is None:
        return None
    wide_data, wide_sky = wider
    grid = wide_data.grid
    image = _first_dirty_plane(wide_data.less(wide_sky).with_gridder(gridder))
    y, x = np.unravel_index(np.argmax(image), image.shape)
    inside = np.abs(image[data.grid.window_in(grid)]).max()
    # Calibration errors are as often negative as positive; a missed source is not.
    if image[y, x] < max(_STANDS_OUT * inside, -_STANDS_OUT * image.min(), 6 * robust_deviation(image)):
        return None
    east = grid.east[0, x]
    north = grid.north[y, 0]
    return (
        f"{format_angle(abs(east), 3)} {'east' if east > 0 else 'west'} and "
        f"{format_angle(abs(north), 3)} {'north' if north > 0 else 'south'} of the centre"
    )


def _first_dirty_plane(data: VisibilityTerm) -> Array:
    """(y, x), as if the sky were flat, unpolarized and seen through no Jones term. That takes one transform."""
    first_plane = data.with_equation(chain=Chain()).changed(
        samples=data.samples.map(lambda chunk: replace(chunk, response=chunk.response[:, :1])),
        statistics=data.statistics.plane(0),
    )
    return first_plane.fit(Sky.empty((1, *data.grid.shape))).residual[0]
