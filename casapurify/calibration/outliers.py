"""Telling bad samples from a poor model, by their neighbours in time and in frequency."""

import numpy as np

from casapurify.core.arrays import Array

# In σ of one component. Noise gets this far once in 10⁹ samples.
LIMIT = 6.5
# A bad sample is left with the weight that puts it this many σ out, as under Student's t.
_LEFT = 2.0
# Neighbours on each side: few, to follow a model's error, and many, to outvote a run of bad samples.
_REACHES, _FEWEST_NEIGHBOURS = (6, 40), 5
# More than this share cannot be outliers of the rest.
_LARGEST_SHARE = 0.2
_RAYLEIGH_MEDIAN = np.sqrt(2 * np.log(2))
_BATCH = 20_000
_INNERMOST = 12


def weight_factors(
    residual: Array, weights: Array, baselines: Array, time: Array, lengths: Array, least_noise: float
) -> Array:
    """One for a sound sample. They, `residual` and `weights` are (row, channel); the other arrays are (row,).

    A bad sample is far from the model, by the scatter of its channel and of baselines of its length, and also far
    from the median residual of its baseline's neighbours, by their scatter. No noise is below `least_noise`, in Jy.
    """
    factors, used = np.ones(weights.shape, np.float32), weights > 0
    if not used.any():
        return factors
    roots = np.sqrt(np.where(used, weights, np.nan))
    sizes = np.abs(residual) * roots
    # A line, or a spectrum that the model lacks, raises a whole channel.
    noise = np.fmax(_median(sizes, axis=0), _by_length(sizes, lengths)[:, None]) / _RAYLEIGH_MEDIAN
    sigma = np.maximum(noise / roots, least_noise)
    scores = np.nan_to_num(np.abs(residual) / sigma)
    rows, channels = np.nonzero(scores > max(LIMIT, np.quantile(scores[used], 1 - _LARGEST_SHARE)))
    order = np.lexsort((time, baselines))
    rank, values = np.argsort(order), np.where(used, residual, np.nan)
    for start in range(0, len(rows), _BATCH):
        row, channel = rows[start : start + _BATCH], channels[start : start + _BATCH]
        apart = np.zeros(len(row))
        for reach in _REACHES:
            steps = np.delete(np.arange(-reach, reach + 1), reach)
            near, beside = rank[row, None] + steps, channel[:, None] + steps
            others = order[near % len(order)]
            same = (near >= 0) & (near < len(order)) & (baselines[others] == baselines[row, None])
            neighbours = [np.where(same, values[others, channel[:, None]], np.nan)]
            if (width := values.shape[1]) > _FEWEST_NEIGHBOURS:
                neighbours.append(
                    np.where((beside >= 0) & (beside < width), values[row[:, None], beside % width], np.nan)
                )
            for own in neighbours:
                apart = np.fmax(apart, _standing(values[row, channel], own, sigma[row, channel]))
        bad = row[apart > LIMIT], channel[apart > LIMIT]
        factors[bad] = np.maximum((_LEFT / scores[bad]) ** 2, 1e-20)
    return factors


def _by_length(sizes: Array, lengths: Array) -> Array:
    """For each row the median in its ring of the uv plane, or in all if that is larger.

    The rings are narrowest at the centre, where the few shortest baselines see emission that no other does.
    """
    medians, order = np.full(len(sizes), _median(sizes.ravel(), axis=0)), np.argsort(lengths)
    edges = _INNERMOST * 2 ** np.arange(max(int(np.log2(len(sizes) / _INNERMOST)), 0))
    for ring in np.split(order, edges):
        medians[ring] = np.fmax(medians[ring], _median(sizes[ring].ravel(), axis=0))
    return medians


def _standing(values: Array, neighbours: Array, sigma: Array) -> Array:
    """How many σ each value lies from its neighbours (value, neighbour); NaN if they are too few."""
    absent = np.isnan(neighbours)
    middle = _median(neighbours.real, axis=1) + 1j * _median(np.where(absent, np.nan, neighbours.imag), axis=1)
    scatter = _median(np.abs(neighbours - middle[:, None]), axis=1) / _RAYLEIGH_MEDIAN
    enough = np.count_nonzero(~absent, axis=1) >= _FEWEST_NEIGHBOURS
    return np.where(enough, np.abs(values - middle) / np.maximum(scatter, sigma), np.nan)


def _median(values: Array, axis: int) -> Array:
    """Of those that are not NaN, which sort last. numpy's own is slow on many short rows."""
    middle = np.count_nonzero(~np.isnan(values), axis=axis, keepdims=True) // 2
    return np.take_along_axis(np.sort(values, axis=axis), middle, axis).squeeze(axis)
