"""A few thousand visibilities with their model, for plotting."""

import numpy as np

from casapurify.data.visibilities import in_wavelengths
from casapurify.io.plots.fit_samples import FitSamples
from casapurify.likelihood.likelihood import Likelihood
from casapurify.sky.component import Visible

_MOST_SAMPLES = 20_000


def sample_fit(likelihood: Likelihood, sky: Visible) -> FitSamples:
    random, share = np.random.default_rng(0), 2 * _MOST_SAMPLES / likelihood.statistics.count
    columns = []
    for _, chunk, _ in likelihood.pieces():
        at = np.nonzero((chunk.weights > 0) & (random.random(chunk.weights.shape, np.float32) < share))
        u, v = (in_wavelengths(chunk.uvw[:, axis], chunk.frequencies)[at[1:]] for axis in (0, 1))
        sigma = (chunk.weights[at] * np.float64(chunk.unit)) ** -0.5
        columns.append(
            (u, v, chunk.data[at], likelihood.expected(chunk, sky)[at], sigma, chunk.response[at[0], 0] != 0)
        )
    everyone = [entry for own in likelihood.ranks.collect(columns) for entry in own]
    return FitSamples(*map(np.concatenate, zip(*everyone, strict=True)))
