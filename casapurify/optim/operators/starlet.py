"""The isotropic undecimated wavelet transform (IUWT)."""

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array
from casapurify.optim.operators.operator import Transform


class Starlet(Transform):
    """The periodic à trous transform with the B3 spline (1, 4, 6, 4, 1)/16 (Starck et al. 2007).

    (plane, y, x) → (plane, levels + 1, y, x): the detail at each level, then the coarse image. The
    bands add up to the image, and as each filter's spectrum lies in [0, 1], ‖L‖ = 1.
    """

    def __init__(self, shape: tuple[int, int], levels: int = 4) -> None:
        self._shape, self.bands = shape, levels + 1
        along_y, along_x = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])
        smooth = [np.ones((shape[0], len(along_x)))]
        for level in range(levels):
            turn = np.pi * 2**level
            smooth.append(smooth[-1] * (np.cos(turn * along_y) * np.cos(turn * along_x)) ** 4)
        self._filters = -np.diff(smooth, axis=0, append=0).astype(np.float32)

    def forward(self, image: Array) -> Array:
        return self._invert(fft.r2c(image, axes=(-2, -1))[:, None] * self._filters)

    def adjoint(self, values: Array) -> Array:
        return self._invert(np.sum(fft.r2c(values, axes=(-2, -1)) * self._filters, axis=1))

    def _invert(self, spectrum: Array) -> Array:
        return fft.c2r(spectrum, axes=(-2, -1), lastsize=self._shape[1], forward=False, inorm=2)


class StarletSynthesis(Transform):
    """x − Ψα, on the planes of x followed by those of α, where Ψ is the adjoint of `Starlet`.

    Holding it at zero turns a penalty on α into a synthesis prior on x.
    """

    squared_norm = 2.0

    def __init__(self, starlet: Starlet) -> None:
        self._starlet = starlet

    def forward(self, image: Array) -> Array:
        planes = len(image) // (1 + self._starlet.bands)
        return image[:planes] - self._starlet.adjoint(image[planes:].reshape(planes, -1, *image.shape[1:]))

    def adjoint(self, values: Array) -> Array:
        return np.concatenate([values, -self._starlet.forward(values).reshape(-1, *values.shape[1:])])
