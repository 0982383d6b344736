"""Fitting a term beside the fluxes and spectra of the bright sources.

A beam that moves on the sky changes each source's flux, index and curvature. The first two are free, so only the prior
in time and the curvatures measure such a move. The curvatures count only if the evidence says that they are all small.
"""

from dataclasses import replace

import numpy as np

from casapurify.calibration.signal.smoothing import Quadratic, SkyModes, smoothed
from casapurify.core.arrays import Array
from casapurify.jones.signal.slots import Steps

# The deviations that are tried for the curvatures, in ln S against ln ν.
_SPREADS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
# Above this one they are real, or the errors of an unfinished sky.
_POWER_LAW = 0.03
# Twice the logarithm of the Bayes factor that a wider one needs. Few sources measure it, and the noise of one would
# otherwise loosen them all.
_STRONG = 10.0


def beside_free_spectra(
    problem: Quadratic, spectra: SkyModes, steps: Steps, variance: float, prior: Array
) -> Array | None:
    """The values, or None unless the sources are power laws.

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

    fits = {spread: fitted(spread) for spread in _SPREADS}
    best = max(fits, key=lambda spread: fits[spread][0])
    if best > _POWER_LAW:
        return None
    return next(values for evidence, values in fits.values() if evidence > fits[best][0] - _STRONG)
