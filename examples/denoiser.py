"""A prior that is a denoiser: tpurify(..., prior=Denoiser)."""

import numpy as np
from scipy.ndimage import gaussian_filter

from casapurify import parts


class Denoise(parts.Function):
    """Keeps an image's local mean, and shrinks what departs from that by less than the noise."""

    def prox(self, point, step):
        """`point` is (plane, y, x) in Jy/pixel, and `step` is the noise to take out, in the same unit."""
        smooth = gaussian_filter(point, sigma=(0, 1, 1))
        detail = point - smooth
        return smooth + np.sign(detail) * np.maximum(np.abs(detail) - step, 0)


class Denoiser(parts.Prior):
    def __init__(self, layout):
        super().__init__(layout)
        self.terms = [parts.Term(Denoise(), layout.image)]
