"""Fitting the user's own components, as a step of the major cycle."""

from functools import partial

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.products import Products
from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import Round, Step
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.source import Source

_MOST_STEPS = 30
# A fit has ended once a step gains less than this many variances. A whole fit must gain the second figure to matter.
_LEAST_STEP_GAIN = 0.1
_LEAST_GAIN = 10.0
# Pixels and a source that overlap trade flux for ever, so they get only so many solves to settle.
_MOST_SOLVES = 6


class SourceFit(Step):
    """Each `Source` of the sky is fitted before the first solve, and again as the rest of the sky is taken out."""

    def __init__(self) -> None:
        self._solves_left = _MOST_SOLVES

    def begin(self, state: State) -> None:
        self._refit(state)

    def after_round(self, state: State, last_round: Round) -> bool:
        return not last_round.is_steady and self._refit(state)

    def after_solve(self, state: State, solution: Solution) -> bool:
        self._solves_left -= 1
        return self._solves_left > 0 and not state.exhausted and self._refit(state)

    def _refit(self, state: State) -> bool:
        """Whether the sources have changed."""
        sources = state.sky.sources
        rest = state.sky.with_others(component for component in state.sky.others if component not in sources)
        with state.data.watch.stage("points"):
            fitted, gain = fit_sources(state.data.less(rest, rough=state.is_solving), sources)
        if gain > _LEAST_GAIN:
            state.use_sky(rest.with_others([*rest.others, *fitted]))
        return gain > _LEAST_GAIN


def fit_sources(data: VisibilityTerm, sources: list[Source]) -> tuple[list[Source], float]:
    """Levenberg–Marquardt steps on χ². Also returns what χ² has fallen by, in units of the variance that is left."""
    ends = np.cumsum([len(source.values) for source in sources])
    size = int(ends[-1])

    def with_values(values: Array) -> list[Source]:
        return [source.with_values(part) for source, part in zip(sources, np.split(values, ends[:-1]), strict=True)]

    def products(values: Array, chunk: Products) -> Array:
        """The weighted inner products among the derivatives and, last, the residual."""
        trial, aperture = with_values(values), data.equation.aperture(chunk)
        columns = [chunk.from_stokes(slope) for source in trial for slope in source.derivatives(aperture)]
        columns.append(chunk.data - sum(chunk.from_stokes(source.predict(aperture)) for source in trial))
        whitened = (
            (np.array(columns) * np.sqrt(chunk.weights * np.float64(chunk.unit))).reshape(size + 1, -1).view(float)
        )
        return whitened @ whitened.T

    values = np.concatenate([source.values for source in sources])
    sums = data.samples.sum(partial(products, values), (size + 1, size + 1))
    first_chi2 = sums[-1, -1]
    damping = 1e-3
    for _ in range(_MOST_STEPS):
        # A source with no flux yet has no derivatives by its place and its shape.
        scales = np.sqrt(sums.diagonal()[:-1]) + 1e-150
        hessian = sums[:-1, :-1] / np.outer(scales, scales) + damping * np.eye(size)
        step = np.linalg.solve(hessian, sums[:-1, -1] / scales) / scales
        if step @ sums[:-1, -1] < _LEAST_STEP_GAIN * sums[-1, -1] / data.freedom:
            break
        trial_sums = data.samples.sum(partial(products, values + step), sums.shape)
        if trial_sums[-1, -1] < sums[-1, -1]:
            values, sums = values + step, trial_sums
            damping /= 10
        else:
            damping *= 30
    return with_values(values), float((first_chi2 / max(sums[-1, -1], 1e-300) - 1) * data.freedom)
