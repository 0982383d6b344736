"""The spectral index of fluxes that were measured by channel."""

import numpy as np

from casapurify.core.arrays import Array

# An index is blank below this many σ in the mean flux.
INDEX_SIGMAS = 5.0
# In a map, it is also blank where its error is above this.
WORST_INDEX = 0.5
_STEPS = 6
# Beyond this the fit is following noise, or a line.
_STEEPEST = 20.0


def spectral_index(fluxes: Array, errors: Array, frequencies: Array) -> tuple[Array, Array]:
    """α and its error for S ∝ ν^α, by Gauss–Newton steps. `fluxes` is (channel, source)."""
    weights = (errors.min() / errors)[:, None] ** 2
    logs = np.log(frequencies / frequencies.mean())[:, None]
    is_detected = np.sum(weights * fluxes, axis=0) > INDEX_SIGMAS * errors.min() * np.sqrt(weights.sum())
    found = np.full((2, fluxes.shape[1]), np.nan)
    fluxes = fluxes[:, is_detected]
    alpha = np.zeros(fluxes.shape[1])
    for _ in range(_STEPS):
        shape = np.exp(alpha * logs)
        power = weights * shape**2
        amplitude = np.sum(weights * shape * fluxes, axis=0) / power.sum(axis=0)
        centred = logs - np.sum(power * logs, axis=0) / power.sum(axis=0)
        leverage = np.sum(power * centred**2, axis=0)
        step = np.sum(weights * shape * centred * fluxes, axis=0) / (amplitude * leverage)
        alpha = np.clip(alpha + step, -_STEEPEST, _STEEPEST)
    found[:, is_detected] = alpha, errors.min() / np.abs(amplitude) / np.sqrt(leverage)
    return found[0], found[1]
