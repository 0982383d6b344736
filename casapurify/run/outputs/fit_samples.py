"""A few thousand visibilities with their model, for plotting."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.products import Products
from casapurify.io.plots.fit_samples import FitSamples
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.component import Visible

_MOST_SAMPLES = 20_000


def sample_fit(data: VisibilityTerm, sky: Visible) -> FitSamples:
    random = np.random.default_rng(0)
    share = 2 * _MOST_SAMPLES / data.statistics.count

    def columns(chunk: Products) -> tuple[Array, ...]:
        drawn = np.nonzero((chunk.weights > 0) & (random.random(chunk.weights.shape, np.float32) < share))
        product, row, channel = drawn
        sigma = (chunk.weights[drawn] * np.float64(chunk.unit)) ** -0.5
        measures_first_plane = chunk.response[product, 0] != 0
        model = data.expected(chunk, sky)[drawn]
        return chunk.u[row, channel], chunk.v[row, channel], chunk.data[drawn], model, sigma, measures_first_plane

    return FitSamples(*map(np.concatenate, zip(*data.samples.collect(columns), strict=True)))
