"""The charge on flux where no emission is detected."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.priors.detection import Detector, highest_noise_peak

# In units of the residual image's noise: below this, a pedestal fits the noise even in a small field.
_LEAST_CHARGE = 2.0


def flux_charge(detector: Detector, model: Array, residual: Array, sigma: float, penalty: float, wary: bool) -> Array:
    """(y, x), in units of λ = penalty·σ. With λ, it matches the highest peak of the noise in this many beams."""
    emptiness = detector.emptiness(model, residual, sigma, wary)
    highest = highest_noise_peak(emptiness.size / detector.beam_pixels)
    return np.float32(max(highest - 1, _LEAST_CHARGE) / penalty) * emptiness
