"""The last step in a field of few beams: the mean image under a Gaussian prior that the sparse image shapes.

Below the beam the data say nothing, and wavelets favour whatever is smoothest. The sky's detail is not spread evenly:
it follows the brightness, and its edges, and so does the polarization. So each plane is taken as Σ_k s_k·f_k, for
envelopes s_k from Stokes I and independent stationary fields f_k. With A = Λ^½Uᵀ and C the covariance of that sum, the
mean is a·CAᵀ(a·ACAᵀ + σ²)⁻¹c, where the amplitude a has the greatest evidence (MacKay 1992).
"""

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array, largest
from casapurify.core.smoothing import smoothed
from casapurify.optim.operators.lowrank import LowRank
from casapurify.optim.proximal.ellipsoid import Ellipsoid
from casapurify.optim.proximal.function import Function

# The slope of the fields' power spectrum.
_SLOPE = 3.3
# Their correlation lengths, in fringes of the longest baseline. The polarization's is short, or it would grow on the
# large scales that few baselines see.
_LENGTH = 1.4
_POLARIZED_LENGTH = 0.25
# The envelopes' floors, as shares of their peaks.
_FLOOR = 0.01
_EDGE_FLOOR = 0.02
# The floors would fill a wide field with a haze, so far from the source they fade to this share of themselves.
_FAR_FLOOR = 0.03
# A pixel is far from it where the image, under a blur of so many fringes, is below the second figure of its peak.
_BLUR = 0.7
_FAR = 0.03
# The variance of the edges' field over that of the brightness's.
_EDGES = 0.4
# Each pass sharpens the image. More than these would break smooth emission into knots.
_PASSES = 2
# The sparse image errs in other ways, so it keeps this share.
_SPARSE_SHARE = 0.2
# The amplitudes that are tried, as signal-to-noise ratios in power of the best measured mode.
_AMPLITUDES = np.logspace(-2, 13, 301)
# Of the Douglas–Rachford projection: its steps, stiffness and relaxation, and how near to the bound it must come.
_PROJECTION_STEPS = 150
_STIFFNESS = 3.0
_RELAXATION = 1.5
_BOUND_SLACK = 1.02

MOST_VALUES = 6e7
"""The rank times the pixels of a plane."""


def remoteness(intensity: Array, fringe: tuple[float, float]) -> Array:
    """(y, x): near zero on the source and beside it, and near one in empty sky."""
    around = smoothed(np.maximum(intensity, 0), _BLUR * float(np.mean(fringe)))
    return 1 / (1 + (around / (_FAR * around.max() or 1)) ** 2)


class BrightnessField:
    """`fringe` is (y, x) in pixels, and `variance` is that of each entry of the ellipsoid's centre c."""

    def __init__(self, factor: LowRank, ellipsoid: Ellipsoid, variance: float, fringe: tuple[float, float]) -> None:
        self._factor = factor
        self._ellipsoid = ellipsoid
        self._variance = variance
        self._fringe = fringe

    def mean(self, sparse: Array, physical: Function, least_misfit: float) -> Array:
        """No plane is fitted more closely than its share of `least_misfit`, which is what no sky explains."""
        model = sparse.astype(float)
        for _ in range(_PASSES):
            model[0] = self._plane(model, 0, model[0], least_misfit)
        for plane in range(1, len(model)):
            # The polarization is fainter, and cannot follow as fine a pattern.
            model[plane] = self._plane(model, plane, (model[0] + sparse[0]) / 2, least_misfit)
        return self._nearest_feasible((model + _SPARSE_SHARE * (sparse - model)).astype(np.float32), physical)

    def _envelopes(self, intensity: Array) -> list[Array]:
        intensity = np.maximum(intensity, 0) / (largest(intensity) or 1)
        edges = np.linalg.norm(np.gradient(intensity) * np.reshape(self._fringe, (2, 1, 1)), axis=0)
        nearness = 1 - (1 - _FAR_FLOOR) * remoteness(intensity, self._fringe)
        return [intensity + _FLOOR * nearness, np.sqrt(_EDGES) * (edges / (edges.max() or 1) + _EDGE_FLOOR * nearness)]

    def _plane(self, model: Array, plane: int, intensity: Array, least_misfit: float) -> Array:
        """Its mean, with the other planes as they are."""
        factor = self._factor
        roots = np.sqrt(factor.eigenvalues)
        modes = (factor.vectors * roots).T.reshape(factor.rank, factor.planes, -1)
        rows = np.flatnonzero(np.abs(modes[:, plane]).max(axis=1) > 1e-6 * roots)
        # These rows of A as images, and the same rows of c less what the other planes explain.
        responses = np.array([factor.band.adjoint(modes[row, plane : plane + 1])[0] for row in rows])
        other_planes = model * (np.arange(len(model)) != plane)[:, None, None]
        data = (self._ellipsoid.centre - roots * factor.analyse(other_planes))[rows]

        length = _POLARIZED_LENGTH if plane else _LENGTH
        # CAᵀ and ACAᵀ.
        covariances = sum(
            envelope * self._correlated(responses * envelope, length) for envelope in self._envelopes(intensity)
        )
        gram = np.tensordot(responses, covariances, ((1, 2), (1, 2)))
        powers, vectors = np.linalg.eigh((gram + gram.T) / 2)
        powers = np.maximum(powers, 0)
        scores = vectors.T @ data

        amplitudes = _AMPLITUDES[:, None] / powers.max()
        growth = 1 + amplitudes * powers
        cost = np.sum(scores**2 / growth / self._variance + np.log(growth), axis=1)
        too_close = np.sum((scores / growth) ** 2, axis=1) < least_misfit * len(rows) / factor.rank
        best = int(np.argmin(np.where(too_close, np.inf, cost)))
        return np.tensordot(vectors @ (amplitudes[best] * scores / growth[best]), covariances, 1)

    def _correlated(self, images: Array, length: float) -> Array:
        """Each image times the stationary field's covariance."""
        _, ny, nx = images.shape
        padded = fft.good_size(ny + ny // 3, True), fft.good_size(nx + nx // 3, True)
        along_y = np.fft.fftfreq(padded[0])[:, None] * self._fringe[0]
        along_x = np.fft.rfftfreq(padded[1]) * self._fringe[1]
        power = (1 + (2 * np.pi * length * np.hypot(along_y, along_x)) ** 2) ** (-_SLOPE / 2)
        return np.array([np.fft.irfft2(np.fft.rfft2(image, padded) * power, padded)[:ny, :nx] for image in images])

    def _nearest_feasible(self, wanted: Array, physical: Function) -> Array:
        """The projection onto the physical images within the noise bound, by Douglas–Rachford steps."""
        state = wanted.copy()
        for _ in range(_PROJECTION_STEPS):
            image = physical.prox((wanted + _STIFFNESS * state) / np.float32(1 + _STIFFNESS), 1.0)
            if self._ellipsoid.misfit(image) < _BOUND_SLACK * self._ellipsoid.bound:
                break
            state += _RELAXATION * (self._ellipsoid.prox(2 * image - state, 1.0) - image)
        return image
