"""Orthonormal Daubechies wavelet transforms."""

import math

import numpy as np
import pywt

from casapurify.core.arrays import Array
from casapurify.optim.operators import wavelet_kernels
from casapurify.optim.operators.operator import Transform


class Wavelet(Transform):
    """Analysis in the periodic Daubechies basis of the given order; L†L = Id.

    An image (plane, y, x) is padded with zeros to a multiple of 2^levels. Its coefficients have the
    padded shape, laid out as `pywt.coeffs_to_array` does with mode 'periodization'.
    """

    def __init__(self, shape: tuple[int, int], order: int, levels: int = 4) -> None:
        self._shape = shape
        self._levels = levels
        self._padded_shape = tuple(math.ceil(size / 2**levels) * 2**levels for size in shape)
        self.cost = 6.0 + order
        wavelet = pywt.Wavelet(f"db{order}")
        # analysis[p, band, parity] multiplies sample 2p + parity in the low or the high band.
        analysis = np.array([wavelet.rec_lo, wavelet.rec_hi]).reshape(2, order, 2).transpose(1, 0, 2)
        synthesis = analysis[::-1].swapaxes(1, 2)
        dtypes = (np.dtype(np.float32), np.dtype(np.float64))
        self._analysis_taps = {dtype: np.ascontiguousarray(analysis, dtype) for dtype in dtypes}
        self._synthesis_taps = {dtype: np.ascontiguousarray(synthesis, dtype) for dtype in dtypes}

    def forward(self, image: Array) -> Array:
        if self._padded_shape != self._shape:
            padded = np.zeros((len(image), *self._padded_shape), image.dtype)
            padded[:, : self._shape[0], : self._shape[1]] = image
            image = padded
        flat_image = np.ascontiguousarray(image).reshape(len(image), -1)
        coefficients = np.empty_like(flat_image)
        taps = self._analysis_taps[image.dtype]
        wavelet_kernels.analyse(flat_image, *self._padded_shape, taps, self._levels, coefficients)
        return coefficients.reshape(image.shape)

    def adjoint(self, values: Array) -> Array:
        coefficients = np.ascontiguousarray(values).reshape(len(values), -1)
        flat_image = np.empty_like(coefficients)
        taps = self._synthesis_taps[values.dtype]
        wavelet_kernels.synthesise(coefficients, *self._padded_shape, taps, self._levels, flat_image)
        return flat_image.reshape(values.shape)[:, : self._shape[0], : self._shape[1]]
