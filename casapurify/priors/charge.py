"""The charge on flux where no emission is detected."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.priors.detection import Detector, highest_noise_peak

# In units of the residual image's noise. With a lower charge, a pedestal fits the noise even in a small field.
_LEAST_CHARGE = 2.0


def flux_charge(detector: Detector, model: Array, residual: Array, sigma: float, penalty: float, wary: bool) -> Array:
    """Return the charge on each pixel's flux, (y, x), in units of the prior's weight λ = penalty·σ.

    Where nothing is detected, the charge and the prior together match the highest peak that noise makes in a field of
    this many beams. `wary` is as in `Detector.emptiness`.
    """
    emptiness = detector.emptiness(model, residual, sigma, wary)
    highest = highest_noise_peak(emptiness.size / detector.beam_pixels)
    return np.float32(max(highest - 1, _LEAST_CHARGE) / penalty) * emptiness
