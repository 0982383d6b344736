"""The thermal noise, from differences between samples that see nearly the same sky."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.products import Products
from casapurify.data.stokes import PAIRS
from casapurify.data.stream import Stream
from casapurify.data.views import SINGLE_DISH
from casapurify.data.visibilities import Rows, Visibilities

Chunk = TypeVar("Chunk", bound=Rows)

# Of each chunk, so many runs of rows are used, each with about so many samples.
_RUNS = 6
_RUN_SAMPLES = 8000
# Fewer differences than this do not measure the noise.
_FEWEST = 40
# A difference whose square is this many times the median is interference.
_WILD = 30.0
# Hanning smoothing makes the variance of a sum over channels 8/3 times that of as many independent ones, and that of
# a difference between neighbours a third.
_MOST_CORRELATION = 8 / 3
_SMOOTHED_DIFFERENCE = 1 / 3
# The weights are right if the variance that they claim is within this share of the measured one.
_AS_CLAIMED = 0.15
# Data whose noise is below this share of their amplitude were simulated without any.
_NOISELESS = 1e-5


@dataclass(frozen=True)
class ThermalNoise:
    """Variances, as multiples of those that the weights claim."""

    of_sample: float
    of_image: float
    """It is the larger where neighbouring channels share their noise."""


def thermal_noise(
    residuals: Stream[Products], correlations: Stream[Visibilities], *, signal: float
) -> ThermalNoise | None:
    """The least that any kind of neighbours shows, as a wrong sky or wrong gains can only add to a difference.

    The neighbours are a baseline's `residuals` at the next time and in the next channel, and the other hand of the
    `correlations`. `signal` is the mean of weight·|data|². None if the data have no neighbours, or no noise.
    """
    of_array = residuals.expand(lambda chunk: [] if chunk.view == SINGLE_DISH else _runs(chunk))
    in_time, in_frequency = of_array.sum(lambda run: np.array([_in_time(run), _in_frequency(run)]), (2, 4))
    least = _NOISELESS**2 * signal
    measured = [_variances(in_time, least)]
    by_channel = _variances(in_frequency, least)
    if not all(noise and abs(noise.of_sample - 1) < _AS_CLAIMED for noise in (*measured, by_channel)):
        # That costs a reading of the data, which is saved where the weights have proved right.
        by_pair = correlations.expand(_runs).sum(_between_hands, (len(PAIRS), 4))
        measured += [_variances(sums, least) for sums in by_pair]
        if all(noise.of_sample > 1 + _AS_CLAIMED for noise in measured if noise):
            # A polarized beam raises the hands' differences, but not those of the residuals of a model that has it.
            measured.append(_variances(of_array.sum(lambda run: _in_time(run, plane=-1), (4,)), least))
    if by_channel:
        bound = by_channel.of_sample / _SMOOTHED_DIFFERENCE
        measured.append(ThermalNoise(bound, bound * _MOST_CORRELATION))
    found = [noise for noise in measured if noise]
    if not found:
        return None
    of_sample = min(noise.of_sample for noise in found)
    of_image = min(noise.of_image for noise in found)
    return ThermalNoise(of_sample, min(of_image, _MOST_CORRELATION * of_sample))


def _runs(chunk: Chunk) -> Iterator[Chunk]:
    """Some runs of rows, spread over a chunk. Each is long enough to meet every baseline several times."""
    rows, channels = chunk.shape
    stations = int(max(chunk.antenna1.max(), chunk.antenna2.max())) + 1
    length = max(_RUN_SAMPLES // channels, 2 * stations**2)
    if rows <= _RUNS * length:
        yield chunk
    else:
        for start in np.linspace(0, rows - length, _RUNS).astype(int):
            yield chunk.rows(slice(start, start + length))


def _in_time(run: Products, plane: int = 0) -> Array:
    order = np.lexsort((run.time, run.antenna2, run.antenna1))
    earlier, later = order[:-1], order[1:]
    same = (run.antenna1[earlier] == run.antenna1[later]) & (run.antenna2[earlier] == run.antenna2[later])
    earlier, later = earlier[same], later[same]
    data, weights = run.data[plane], run.weights[plane] * np.float64(run.unit)
    return _sums(data[earlier] - data[later], weights[earlier], weights[later])


def _in_frequency(run: Products) -> Array:
    data, weights = run.data[0], run.weights[0] * np.float64(run.unit)
    return _sums(np.diff(data), weights[:, 1:], weights[:, :-1])


def _between_hands(run: Visibilities) -> Array:
    """For each of the `PAIRS`. Most of them differ by a polarization that is far below I."""
    sums = np.zeros((len(PAIRS), 4))
    for index, pair in enumerate(PAIRS):
        if set(pair[:2]) <= set(run.correlations):
            (first, first_weights), (second, second_weights) = map(run.plane, pair[:2])
            sums[index] = _sums(first - second, first_weights.astype(float), second_weights.astype(float))
    return sums


def _sums(differences: Array, first_weights: Array, second_weights: Array) -> Array:
    """Of differences (row, channel): their number and their χ²/2, then the same for an image of them.

    An image adds a row's channels up before it squares them, and counts each row by its weight.
    """
    weights = first_weights * second_weights / np.maximum(first_weights + second_weights, 1e-300)
    squares = weights * np.abs(differences) ** 2 / 2
    used = weights > 0
    if not used.any():
        return np.zeros(4)
    used &= squares <= _WILD * np.median(squares[used])
    weights = weights * used
    by_row = np.abs(np.sum(weights * differences, axis=1)) ** 2 / 2
    return np.array([used.sum(), squares[used].sum(), weights.sum(), by_row.sum()])


def _variances(sums: Array, least: float) -> ThermalNoise | None:
    """Differences that vanish are those of copies, as where a file gives Stokes I as both hands."""
    count, chi2, weight, power = sums.tolist()
    if count < _FEWEST or not math.isfinite(chi2) or chi2 <= least * count:
        return None
    return ThermalNoise(chi2 / count, power / weight)
