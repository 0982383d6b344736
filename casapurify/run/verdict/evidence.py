"""How a finished solve compares with the thermal noise."""

import math
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array, largest
from casapurify.core.smoothing import smoothed
from casapurify.imaging.progress import Solution
from casapurify.imaging.reports import LowRankReport
from casapurify.imaging.state import State
from casapurify.model.thermal_noise import ThermalNoise
from casapurify.spectra.smoothing import pixels_in_beam

# A residual peak beside emission is counted only for what it has above this share of the mean brightness within two
# beams. For a sharp feature that is a hundredth of its peak, which is how well it is fitted where the solver stops.
_SOLVER_SHARE = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    thermal: ThermalNoise
    sigmas: Array
    """The thermal noise in Jy/beam of each Stokes plane of the solve's residual, which has natural weights."""
    rms: Array
    """That residual's, for each Stokes plane, in σ."""
    peak: float
    """The residual's highest, in σ."""
    misfit: float
    """The rms of the residual visibilities, in their σ. Among few beams, that of the part which an image could fit."""
    excess: float
    """χ² less the noise's, in variances of the image's noise."""
    unexplained: float
    """The share of the signal's power that is left in the residual visibilities."""
    brightness: Array
    """(y, x): the size of the model's first plane under the beam, in Jy/beam."""


def gather_evidence(state: State, solution: Solution, *, shown: Array | None, beam_width: float) -> Evidence:
    """`shown` (y, x) are the pixels that the user sees, if not all."""
    data, fit, statistics = state.data, solution.fit, state.data.statistics
    thermal = state.thermal_noise()
    variance = max(thermal.of_image / data.weight, fit.least_noise**2)
    sample_variance = variance * thermal.of_sample / thermal.of_image
    sigmas = np.sqrt(variance * statistics.weight / statistics.weights)
    residual = fit.residual[: data.stokes_planes] * (statistics.weight / statistics.weights / sigmas)[:, None, None]
    first_plane = np.sum([component.on_pixels(data.grid)[0] for component in solution.sky.components], axis=0)
    brightness = smoothed(np.abs(first_plane), beam_width) * pixels_in_beam(beam_width)
    allowance = _SOLVER_SHARE * smoothed(brightness, 2 * beam_width) / sigmas[0]
    pixels = slice(None) if shown is None else shown
    misfit = fit.chi2 / fit.freedom / sample_variance
    if isinstance(solution.report, LowRankReport) and solution.report.misfit_over_noise:
        misfit = max(misfit, solution.report.misfit_over_noise * solution.variance / variance)
    noise_power = fit.freedom * sample_variance
    signal_power = float(statistics.amplitudes**2 @ statistics.weights) / data.weight - noise_power
    return Evidence(
        thermal=thermal,
        sigmas=sigmas,
        rms=np.sqrt([np.mean(np.square(plane[pixels])) for plane in residual]),
        peak=largest(np.maximum(np.abs(residual).max(axis=0) - allowance, 0)[pixels]),
        misfit=math.sqrt(misfit),
        excess=(fit.chi2 - noise_power) / variance,
        unexplained=(fit.chi2 - noise_power) / max(signal_power, noise_power),
        brightness=brightness,
    )
