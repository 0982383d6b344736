"""The scatter of an image."""

import numpy as np

from casapurify.core.arrays import Array

# The scatter is taken from about this many pixels along each side.
_SAMPLED_SIDE = 256


def robust_deviation(image: Array) -> float:
    """1.48 times the median absolute deviation of a plane (y, x), which for Gaussian noise is its σ."""
    stride = max(1, int(np.sqrt(image.size) / _SAMPLED_SIDE))
    sample = image[::stride, ::stride].flatten()
    middle = len(sample) // 2
    # numpy's median takes several times as long.
    sample.partition(middle)
    sample = np.abs(sample - sample[middle])
    sample.partition(middle)
    return 1.4826 * float(sample[middle])
