"""D-terms and their errors with the sky's polarization integrated out.

A station whose field angle turns slowly has leakage that looks much like polarization on its own
baselines. A sparse prior settles that by calling it all leakage. Here the fractional polarization is a
Gaussian random field instead, which favours neither.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import softmax

from casapurify.core.arrays import Array
from casapurify.imaging.few_beams import factorise
from casapurify.likelihood.convolution import convolution
from casapurify.likelihood.likelihood import Likelihood
from casapurify.optim.operators.lowrank import KERNEL_ACCURACY
from casapurify.optim.solvers.quadratic import conjugate_gradients
from casapurify.sky.model import Sky

# The fields that are tried: the rms fraction, the correlation length over the field's width, and the
# slope of the power spectrum.
_FRACTIONS, _LENGTHS, _SLOPES = (0.02, 0.05, 0.1, 0.2, 0.4), (0.02, 0.05, 0.1, 0.2, 0.4), (1.5, 3.0)
# No sky is one of those fields, so the evidence is believed only to this root.
_TEMPERATURE = 16.0


@dataclass(frozen=True, eq=False)
class LeakageSystem:
    """For the templates T of the D-terms' next step, about the model's Stokes I with no polarization."""

    hessian: Array  # T†WT
    gradient: Array  # T†W·residual
    images: Array  # Φ†WT, (parameter, Stokes, y, x)
    intensity: Array  # that model, with its points on pixels
    variance: float
    values: Array
    spread: float

    def solve(self, absorbed: Array, pull: Array) -> tuple[Array, Array, float]:
        """The step, its errors and its log evidence, when the sky takes `absorbed` and `pull` off the system."""
        values, vectors = np.linalg.eigh(self.hessian - (absorbed + absorbed.T) / 2)
        precision = np.maximum(values, 0) / self.variance + self.spread**-2
        scores = vectors.T @ ((self.gradient - pull) / self.variance - self.values / self.spread**2)
        evidence = (np.sum(scores**2 / precision) - np.sum(np.log(precision))) / 2
        return vectors @ (scores / precision), np.sqrt(vectors**2 @ (1 / precision)), float(evidence)


def few_beam_posterior(likelihood: Likelihood, system: LeakageSystem, unpolarized: Sky) -> tuple[Array, Array]:
    """The step and its errors, averaged over the random fields by their evidence."""
    factor, (ny, nx) = factorise(likelihood), likelihood.grid.shape
    roots = np.sqrt(factor.eigenvalues)
    precise = replace(likelihood, accuracy=KERNEL_ACCURACY).less(unpolarized.points)
    residual = factor.analyse(precise.fit(unpolarized.pixels).residual) / roots
    seen = np.array([factor.analyse(image) for image in system.images]) / roots
    # Each coordinate's response to a fractional polarization, as a spectrum on a padded grid.
    padded = (2 * ny, 2 * nx)
    frequency = np.hypot(np.fft.fftfreq(padded[0])[:, None], np.fft.fftfreq(padded[1]))
    near = frequency < 1.5 * likelihood.statistics.longest[3] * likelihood.grid.dx + 6 / min(ny, nx)
    spectra = np.array(
        [np.fft.fft2(factor.synthesise(unit) * system.intensity[0], padded)[:, near] for unit in np.diag(roots)]
    )
    candidates = []
    for length, slope in product(_LENGTHS, _SLOPES):
        power = (1 + (2 * np.pi * length * max(ny, nx) * frequency) ** 2) ** -slope
        rows = np.ascontiguousarray((spectra * np.sqrt(power[near] / power.sum())).reshape(factor.rank, -1)).view(float)
        covariance = rows @ rows.T / system.variance
        for fraction in _FRACTIONS:
            root = cho_factor(np.eye(factor.rank) + fraction**2 * covariance)
            taken = seen - cho_solve(root, seen.T).T
            step, errors, evidence = system.solve(taken @ seen.T, taken @ residual)
            evidence -= residual @ cho_solve(root, residual) / system.variance / 2 + np.log(root[0].diagonal()).sum()
            candidates.append((evidence, step, errors))
    evidences, steps, spreads = map(np.array, zip(*candidates, strict=True))
    weights = softmax(evidences / _TEMPERATURE)
    step = weights @ steps
    return step, np.sqrt(weights @ (spreads**2 + (steps - step) ** 2))


def many_beam_errors(likelihood: Likelihood, system: LeakageSystem) -> Array:
    """The errors alone, for a white field as strong in every pixel as 30% of the source's typical brightness."""
    sky = system.intensity[0].astype(float)
    shift, normal = system.variance / (0.3 * np.sum(sky**2) / np.sum(sky)) ** 2, convolution(likelihood)
    answers = [conjugate_gradients(normal, shift, image.astype(np.float32), 60)[0] for image in system.images]
    absorbed = np.tensordot(system.images, np.array(answers), ((1, 2, 3), (1, 2, 3)))
    return system.solve(absorbed, system.gradient)[1]
