"""Stokes I of each baseline, averaged for as long as it stays coherent: what unknown gains are found from."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.data.products import to_products
from casapurify.data.stream import Stream
from casapurify.data.visibilities import Visibilities
from casapurify.jones.schedule import window_key
from casapurify.jones.station.interval import Interval, candidates

# Errors of single baselines are taken as this share of the amplitude.
SYSTEMATIC = 0.02
# Averaging may lose this share of the power.
_MOST_LOSS = 0.02
_COLUMNS = 10
# With fewer baselines at a time than eight stations have, gains take up over a quarter of the measurements.
_FEW_BASELINES = 28
_MOST_STATIONS = 24


@dataclass(frozen=True, eq=False, kw_only=True)
class Averages:
    """One entry for each baseline in each `bin`, which is a window and an interval within which gains are constant."""

    window: Array  # its `window_key`
    time: Array  # the entry's first time stamp
    bin: Array
    first: Array  # the station with the lower index
    second: Array
    u: Array  # wavelengths
    v: Array
    data: Array  # Jy
    variance: Array  # of one real component

    def __getitem__(self, chosen: Array) -> "Averages":
        """Some of the entries, with their bins numbered again from zero."""
        columns = {field.name: getattr(self, field.name)[chosen] for field in fields(self)}
        columns["bin"] = np.unique(columns["bin"], return_inverse=True)[1]
        return Averages(**columns)

    def __len__(self) -> int:
        return len(self.data)

    @property
    def shape(self) -> tuple[int, int]:
        """Bins and stations."""
        return int(self.bin.max()) + 1, int(max(self.first.max(), self.second.max())) + 1

    @property
    def is_loose(self) -> bool:
        """Whether the stations are so few that a prior decides much of an image whose gains are unknown."""
        return len(self) < _FEW_BASELINES * self.shape[0]

    def thinned(self, most: int) -> "Averages":
        """About so many entries: those of the most sensitive stations, in bins that are spread over the observation."""
        _, stations = self.shape
        weights = 1 / self.variance
        sensitivity = np.bincount(self.first, weights, stations) + np.bincount(self.second, weights, stations)
        chosen = np.argsort(-sensitivity)[:_MOST_STATIONS]
        table = self[np.isin(self.first, chosen) & np.isin(self.second, chosen)]
        return table[table.bin % math.ceil(len(table) / most) == 0]

    @property
    def fringe(self) -> float:
        """The spacing of the longest baseline's fringes, in radians."""
        return 1 / float(np.hypot(self.u, self.v).max())

    @property
    def amplitude(self) -> Array:
        """|data|, less the noise's bias."""
        return np.sqrt(np.maximum(np.abs(self.data) ** 2 - self.variance, 0.1 * self.variance))

    @property
    def phase_variance(self) -> Array:
        """It is also the variance of the log amplitude."""
        return self.variance / np.maximum(np.abs(self.data) ** 2, 1e-3 * self.variance) + SYSTEMATIC**2


def sum_by(index: Array, values: Array, size: int = 0) -> Array:
    """`np.bincount` for complex values."""
    return np.bincount(index, values.real, size) + 1j * np.bincount(index, values.imag, size)


def averaged_intensity(
    chunks: Stream[Visibilities], interval: Interval | None, variance: float = 1.0
) -> tuple[Averages, Interval]:
    """With no `interval`, the longest one within a scan over which the phases hold is found.

    `variance` is the noise's, over what the weights claim. It serves if no scan has neighbours to measure that.
    """
    rows = _RowMeans(np.concatenate(chunks.collect(_row_means)))
    count = len(rows.data)
    options = [option for option in candidates(rows.time, rows.scan) if option.scans == 1]
    # Neighbours in time measure the noise, whatever the scale of the weights. It is 2 if that scale is right.
    pairs, scatter = rows.binned(options[max(len(options) - 2, 0)])
    noise = scatter / (count - len(pairs)) if len(pairs) < 0.9 * count else 2 * variance
    power = np.sum(rows.weight * np.abs(rows.data) ** 2) - noise * count
    for chosen in [interval] if interval else options:
        table, scatter = rows.binned(chosen)
        freedom = count - len(table)
        if scatter - noise * (freedom + 3 * np.sqrt(freedom)) <= _MOST_LOSS * max(power, 0):
            break
    return replace(table, variance=table.variance * np.clip(noise / 2, 1e-12, 1e12)), chosen


def _row_means(chunk: Visibilities) -> Array:
    """Stokes I of each row that has any, averaged over the channels, in the columns that `_RowMeans` reads."""
    products = to_products(chunk, "I", joint=False)
    if not len(products.data):
        return np.zeros((0, _COLUMNS))
    weights = products.weights[0] * np.float64(products.unit)
    total = weights.sum(axis=1)
    mean = np.sum(weights * products.data[0], axis=1) / np.maximum(total, 1e-300)
    frequency = np.sum(weights * chunk.frequencies, axis=1) / np.maximum(total, 1e-300)
    uv = chunk.uvw[:, :2] * frequency[:, None] / LIGHT_SPEED
    window = np.full(len(total), window_key(chunk))
    return np.column_stack([window, chunk.origins, chunk.scan, uv, mean.real, mean.imag, total])[total > 0]


class _RowMeans:
    """Every baseline is turned so that its first station has the lower index."""

    def __init__(self, table: Array) -> None:
        # In order of window, time and baseline, so that no result depends on how the rows were read.
        table = table[np.lexsort(table[:, :4].T[::-1])]
        self.window, self.time, first, second, self.scan, u, v, real, imaginary, self.weight = table.T
        sign = np.where(first > second, -1, 1)
        self.first, self.second = np.sort([first, second], axis=0).astype(int)
        self.u = sign * u
        self.v = sign * v
        self.data = real + 1j * sign * imaginary

    def binned(self, interval: Interval) -> tuple[Averages, float]:
        """The averages, and the χ² of the rows about them."""
        stations = self.second.max() + 1
        bins = interval.bins_by_window(self.window, self.time, self.scan)
        cells = (bins * stations + self.first) * stations + self.second
        _, first_row, cell = np.unique(cells, return_index=True, return_inverse=True)
        total = np.bincount(cell, self.weight)
        mean = sum_by(cell, self.weight * self.data) / total
        table = Averages(
            window=self.window[first_row],
            time=self.time[first_row],
            bin=np.unique(bins[first_row], return_inverse=True)[1],
            first=self.first[first_row],
            second=self.second[first_row],
            u=np.bincount(cell, self.weight * self.u) / total,
            v=np.bincount(cell, self.weight * self.v) / total,
            data=mean,
            variance=1 / total,
        )
        return table, float(np.sum(self.weight * np.abs(self.data - mean[cell]) ** 2))
