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
        self._shape = shape
        self.bands = levels + 1
        y_frequencies = np.fft.fftfreq(shape[0])[:, None]
        x_frequencies = np.fft.rfftfreq(shape[1])
        # The spline's spectrum is cos⁴(πf), and its taps are twice as far apart at each level.
        smoothings = [np.ones((shape[0], len(x_frequencies)))]
        for level in range(levels):
            angle = np.pi * 2**level
            smoothings.append(smoothings[-1] * (np.cos(angle * y_frequencies) * np.cos(angle * x_frequencies)) ** 4)
        self._filters = -np.diff(smoothings, axis=0, append=0).astype(np.float32)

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
        coefficients = image[planes:].reshape(planes, -1, *image.shape[1:])
        return image[:planes] - self._starlet.adjoint(coefficients)

    def adjoint(self, values: Array) -> Array:
        coefficients = self._starlet.forward(values).reshape(-1, *values.shape[1:])
        return np.concatenate([values, -coefficients])
