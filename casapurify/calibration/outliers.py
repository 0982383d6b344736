"""Telling bad samples from a poor model, by their neighbours in time and in frequency."""

from collections.abc import Iterator

import numpy as np

from casapurify.core.arrays import Array

# In σ of one component. Noise gets this far once in 10⁹ samples.
LIMIT = 6.5
# A bad sample is left with the weight that puts it this many σ out, as under Student's t.
_REMAINING_SCORE = 2.0
# Neighbours on each side: few, to follow a model's error, and many, to outvote a run of bad samples.
_REACHES = (6, 40)
# Fewer neighbours than this say nothing of a sample.
_FEWEST_NEIGHBOURS = 5
# More than this share cannot be outliers of the rest.
_LARGEST_SHARE = 0.2
# The median amplitude of complex noise, in σ of one component.
_RAYLEIGH_MEDIAN = np.sqrt(2 * np.log(2))
# So many suspects are compared with their neighbours at a time, which bounds the memory.
_BATCH = 20_000
# The innermost ring of the uv plane has this many rows, and each further ring doubles the count.
_INNERMOST_ROWS = 12


def weight_factors(
    residual: Array, weights: Array, *, baselines: Array, time: Array, lengths: Array, least_noise: float
) -> Array:
    """Factors that are one for a sound sample. They, `residual` and `weights` are (row, channel); the rest are (row,).

    A bad sample is far from the model, by the scatter of its channel and of baselines of its length, and also far
    from the median residual of its baseline's neighbours, by their scatter. No noise is below `least_noise`, in Jy.
    """
    factors = np.ones(weights.shape, np.float32)
    used = weights > 0
    if not used.any():
        return factors
    roots = np.sqrt(np.where(used, weights, np.nan))
    sizes = np.abs(residual) * roots
    # A line, or a spectrum that the model lacks, raises a whole channel.
    noise = np.fmax(_median(sizes, axis=0), _median_by_length(sizes, lengths)[:, None]) / _RAYLEIGH_MEDIAN
    sigma = np.maximum(noise / roots, least_noise)
    scores = np.nan_to_num(np.abs(residual) / sigma)
    suspect_rows, suspect_channels = np.nonzero(scores > max(LIMIT, np.quantile(scores[used], 1 - _LARGEST_SHARE)))

    neighbourhood = _Neighbourhood(np.where(used, residual, np.nan), baselines, time)
    for start in range(0, len(suspect_rows), _BATCH):
        rows = suspect_rows[start : start + _BATCH]
        channels = suspect_channels[start : start + _BATCH]
        distance = np.zeros(len(rows))
        for neighbours in neighbourhood.around(rows, channels):
            distance = np.fmax(distance, _distance(residual[rows, channels], neighbours, sigma[rows, channels]))
        bad = rows[distance > LIMIT], channels[distance > LIMIT]
        factors[bad] = np.maximum((_REMAINING_SCORE / scores[bad]) ** 2, 1e-20)
    return factors


class _Neighbourhood:
    """Finds the `values` (row, channel) that lie beside a sample on its baseline."""

    def __init__(self, values: Array, baselines: Array, time: Array) -> None:
        self._values = values
        self._baselines = baselines
        self._order = np.lexsort((time, baselines))
        self._position = np.argsort(self._order)

    def around(self, rows: Array, channels: Array) -> Iterator[Array]:
        """(sample, neighbour) for each reach, in time and then in frequency. Those that are missing are NaN."""
        count, width = self._values.shape
        for reach in _REACHES:
            steps = np.delete(np.arange(-reach, reach + 1), reach)
            positions = self._position[rows, None] + steps
            others = self._order[positions % count]
            exists = (positions >= 0) & (positions < count) & (self._baselines[others] == self._baselines[rows, None])
            yield np.where(exists, self._values[others, channels[:, None]], np.nan)
            if width > _FEWEST_NEIGHBOURS:
                beside = channels[:, None] + steps
                yield np.where((beside >= 0) & (beside < width), self._values[rows[:, None], beside % width], np.nan)


def _median_by_length(sizes: Array, lengths: Array) -> Array:
    """For each row, the median in its ring of the uv plane, or of all the samples if that is larger.

    The rings are narrowest at the centre, where the few shortest baselines see emission that no other does.
    """
    medians = np.full(len(sizes), _median(sizes.ravel(), axis=0))
    edges = _INNERMOST_ROWS * 2 ** np.arange(max(int(np.log2(len(sizes) / _INNERMOST_ROWS)), 0))
    for ring in np.split(np.argsort(lengths), edges):
        medians[ring] = np.fmax(medians[ring], _median(sizes[ring].ravel(), axis=0))
    return medians


def _distance(values: Array, neighbours: Array, sigma: Array) -> Array:
    """How many σ each value lies from its neighbours (value, neighbour); NaN if they are too few."""
    absent = np.isnan(neighbours)
    middle = _median(neighbours.real, axis=1) + 1j * _median(np.where(absent, np.nan, neighbours.imag), axis=1)
    scatter = _median(np.abs(neighbours - middle[:, None]), axis=1) / _RAYLEIGH_MEDIAN
    enough = np.count_nonzero(~absent, axis=1) >= _FEWEST_NEIGHBOURS
    return np.where(enough, np.abs(values - middle) / np.maximum(scatter, sigma), np.nan)


def _median(values: Array, axis: int) -> Array:
    """Of the values that are not NaN, which sort last. `np.nanmedian` is slow on many short rows."""
    middle = np.count_nonzero(~np.isnan(values), axis=axis, keepdims=True) // 2
    return np.take_along_axis(np.sort(values, axis=axis), middle, axis).squeeze(axis)
