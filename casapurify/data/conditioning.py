"""Changes to visibilities before they are imaged: averaging and systematic noise."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.data.stokes import response
from casapurify.data.visibilities import Visibilities

SCANS_A_FILE = 1 << 20
"""The scan numbers of a file that was observed after another are raised by this."""
# In seconds: a gap between time stamps ends a session if it is longer than the first figure and than several usual
# gaps. One that is longer than the second always does.
_BREAKS = (3600.0, 43200.0)
_USUAL_GAPS = 4


def with_systematic_noise(chunk: Visibilities, fraction: float) -> Visibilities:
    """Let σ² become σ² + (fraction · |I|)² for every correlation, with I from the parallel hands of each sample."""
    parallel = response(chunk.correlations, "I")[:, 0] != 0
    hand_count = np.maximum(np.count_nonzero(chunk.weights[parallel], axis=0), 1)
    variance = (fraction * np.abs(chunk.data[parallel].sum(axis=0)) / hand_count) ** 2
    return replace(chunk, weights=(chunk.weights / (1 + chunk.weights * variance)).astype(np.float32))


def baseline_lengths(chunk: Visibilities) -> Array:
    """(row,) in wavelengths, at the lowest frequency."""
    return np.hypot(chunk.uvw[:, 0], chunk.uvw[:, 1]) * chunk.frequencies.min() / LIGHT_SPEED


def longer_than(chunk: Visibilities, length: float) -> list[Visibilities]:
    """The rows whose baselines are so many wavelengths long, if there are any."""
    kept = baseline_lengths(chunk) > length
    return [chunk.rows(kept)] if kept.any() else []


def sessions(time: Array, scan: Array) -> Array:
    """Number each row's session: a stretch of observing within one file, with no long break."""
    stamps, first, stamp_of_row = np.unique(np.round(time, 3), return_index=True, return_inverse=True)
    gaps = np.diff(stamps)
    longest = np.clip(_USUAL_GAPS * np.median(gaps), *_BREAKS) if len(gaps) else 0.0
    is_new = (gaps > longest) | (np.diff(np.rint(scan[first] / SCANS_A_FILE)) != 0)
    return np.cumsum(np.append(0, is_new))[stamp_of_row]


def time_bins(time: Array, scan: Array, seconds: float) -> Array:
    """Number each row's bin of time. Bins start with each scan; 0 s gives one to a time stamp, and ∞ to a scan."""
    stamps, stamp_of_row = np.unique(np.column_stack([np.round(time, 3), scan]), axis=0, return_inverse=True)
    if seconds == 0:
        return stamp_of_row.ravel()
    stamp_times, stamp_scans = stamps.T
    # A scan is a run of one scan number, as files and observations use the same numbers again.
    starts_scan = np.append(True, (np.diff(stamp_scans) != 0) | (np.diff(sessions(stamp_times, stamp_scans)) != 0))
    scan_of_stamp = np.cumsum(starts_scan) - 1
    elapsed = stamp_times - stamp_times[starts_scan][scan_of_stamp]
    # The hundredth of a second puts a stamp that is rounded to just before an edge into the bin after it.
    bin_in_scan = np.floor((elapsed + 1e-2) / seconds)
    starts_bin = starts_scan | np.append(True, np.diff(bin_in_scan) != 0)
    bin_of_stamp = np.cumsum(starts_bin) - 1
    return bin_of_stamp[stamp_of_row.ravel()]


def _with_shared_times(chunk: Visibilities, bins: Array) -> Visibilities:
    """The rows of each of its `bins` get their mean time, so that gains and closures see them as simultaneous."""
    first = chunk.time.min()
    return replace(chunk, time=first + (np.bincount(bins, chunk.time - first) / np.bincount(bins))[bins])


def joined(chunks: Iterable[Visibilities]) -> list[Visibilities]:
    """Join the chunks into one for each piece, view and set of frequencies."""
    groups: dict[tuple[bytes, int, int], list[Visibilities]] = {}
    for chunk in chunks:
        groups.setdefault((chunk.frequencies.tobytes(), chunk.piece, chunk.view), []).append(chunk)
    return [_concatenated(group) for group in groups.values()]


def _concatenated(chunks: list[Visibilities]) -> Visibilities:
    by_row: dict[str, Any] = {
        name: np.concatenate([getattr(chunk, name) for chunk in chunks]) for name in chunks[0].by_row
    }
    return replace(
        chunks[0],
        **by_row,
        data=np.concatenate([chunk.data for chunk in chunks], axis=1),
        weights=np.concatenate([chunk.weights for chunk in chunks], axis=1),
    )


def averaged(chunk: Visibilities, seconds: float, is_last: bool = False) -> Visibilities:
    """Average each baseline coherently in bins of time: V = Σ w·V / Σ w, with the weight Σ w.

    The uvw and the time are averaged too, with each row's total weight. Unless the averaging `is_last`, each baseline
    keeps a time of its own.
    """
    bins = time_bins(chunk.time, chunk.scan, seconds)
    keys = np.column_stack([bins, chunk.antenna1, chunk.antenna2])
    _, group_of_row = np.unique(keys, axis=0, return_inverse=True)
    group_of_row = group_of_row.ravel()
    order = np.argsort(group_of_row, kind="stable")
    chunk = chunk.rows(order)
    starts = np.searchsorted(group_of_row[order], np.arange(group_of_row.max() + 1))

    weights = chunk.weights.astype(float)
    summed_weights = np.add.reduceat(weights, starts, axis=1)
    data = np.add.reduceat(weights * chunk.data, starts, axis=1) / np.where(summed_weights > 0, summed_weights, 1)
    row_weights = weights.sum(axis=(0, 2))
    group_weights = np.add.reduceat(row_weights, starts)

    def mean(values: Array) -> Array:
        """From (row, …) to (group, …)."""
        return (np.add.reduceat(row_weights * values.T, starts, axis=-1) / group_weights).T

    time = mean(chunk.time)
    squares = np.zeros((len(order), 2)) if chunk.durations is None else chunk.durations.astype(float) ** 2
    # An even spread of times is √12 times as long as its rms.
    squares[:, 1] += 12 * (chunk.time - time[group_of_row[order]]) ** 2
    means = replace(
        chunk.rows(starts),
        uvw=np.ascontiguousarray(mean(chunk.uvw)),
        time=time,
        durations=np.sqrt(mean(squares)).astype(np.float32),
        data=data.astype(np.complex64),
        weights=summed_weights.astype(np.float32),
    )
    return _with_shared_times(means, bins[order][starts]) if is_last else means
