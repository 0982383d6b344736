"""Fitting a term beside the fluxes and spectra of the bright sources.

A beam that moves on the sky changes each source's flux, index and curvature. The first two are free, so only the prior
in time and the curvatures measure such a move. The evidence says how small the curvatures are.
"""

from dataclasses import replace

import numpy as np

from casapurify.calibration.signal.smoothing import Quadratic, SkyModes, smoothed
from casapurify.core.arrays import Array
from casapurify.jones.signal.slots import Steps

# The deviations that are tried for the curvatures, in ln S against ln ν.
_SPREADS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
# Twice the logarithm of the Bayes factor that a wider one needs. Few sources measure it, and the noise of one would
# otherwise loosen them all.
_STRONG = 10.0


def beside_free_spectra(
    problem: Quadratic, spectra: SkyModes, steps: Steps, variance: float, prior: Array, *, are_power_laws: bool
) -> Array:
    """The values. Unless the model's sources `are_power_laws`, their curvatures have been fitted, and say nothing.

    The modes of the `spectra` are each source's flux, then each one's index, and then its curvature.
    """

    def fitted(spread: float) -> tuple[float, Array]:
        precisions = np.repeat([1, 1, spread**-2], len(spectra.gradient) // 3)
        modes = spectra._replace(hessian=spectra.hessian + variance * np.diag(precisions))
        found = smoothed(replace(problem, modes=modes), steps, variance, prior, search=False)
        # That evidence is against the modes alone, whose own depends on the spread.
        hessian, gradient = (
            modes.hessian / variance,
            (modes.gradient + np.tensordot(modes.coupling, problem.values, 2)) / variance,
        )
        of_modes = gradient @ np.linalg.solve(hessian, gradient) - np.linalg.slogdet(hessian / precisions)[1]
        return found.evidence + of_modes, found.values

    fits = [fitted(spread) for spread in (_SPREADS if are_power_laws else _SPREADS[-1:])]
    best = max(evidence for evidence, _ in fits)
    return next(values for evidence, values in fits if evidence > best - _STRONG)
