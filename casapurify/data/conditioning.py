"""Changes to visibilities before they are imaged: averaging and systematic noise."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.stokes import response
from casapurify.data.visibilities import Visibilities


def with_systematic_noise(chunk: Visibilities, fraction: float) -> Visibilities:
    """σ² ← σ² + (fraction · |I|)² for every correlation, with I from the parallel hands of each sample."""
    parallel = response(chunk.correlations, "I")[:, 0] != 0
    hands = np.maximum(np.count_nonzero(chunk.weights[parallel], axis=0), 1)
    variance = (fraction * np.abs(chunk.data[parallel].sum(axis=0)) / hands) ** 2
    return replace(chunk, weights=(chunk.weights / (1 + chunk.weights * variance)).astype(np.float32))


def time_bins(time: Array, scan: Array, seconds: float) -> Array:
    """A number for each row's bin. Bins start with each scan; 0 s is each time stamp and ∞ each scan."""
    stamps, index = np.unique(np.stack([np.round(time, 3), scan], axis=1), axis=0, return_inverse=True)
    if seconds == 0:
        return index.ravel()
    # A scan is a run of one scan number, as files and observations use the same numbers again.
    opens = np.append(True, np.diff(stamps[:, 1]) != 0)
    run = np.cumsum(opens) - 1
    elapsed = stamps[:, 0] - stamps[opens, 0][run]
    within = np.floor((elapsed + 1e-2) / seconds)
    return (np.cumsum(opens | np.append(True, np.diff(within) != 0)) - 1)[index.ravel()]


def joined(chunks: Iterable[Visibilities]) -> list[Visibilities]:
    """One chunk for each piece, view and set of frequencies."""
    groups: dict[tuple[bytes, int, int], list[Visibilities]] = {}
    for chunk in chunks:
        groups.setdefault((chunk.frequencies.tobytes(), chunk.piece, chunk.view), []).append(chunk)
    axes = {"uvw": 0, "time": 0, "antenna1": 0, "antenna2": 0, "scan": 0, "data": 1, "weights": 1}

    def columns(group: list[Visibilities]) -> dict[str, Any]:
        return {name: np.concatenate([getattr(chunk, name) for chunk in group], axis) for name, axis in axes.items()}

    return [replace(group[0], **columns(group)) for group in groups.values()]


def averaged(chunk: Visibilities, seconds: float) -> Visibilities:
    """The weighted coherent mean of each baseline in each time bin."""
    keys = np.stack([time_bins(chunk.time, chunk.scan, seconds), chunk.antenna1, chunk.antenna2], axis=1)
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    chunk = chunk.rows(np.argsort(group, kind="stable"))
    starts = np.searchsorted(np.sort(group), np.arange(group.max() + 1))
    weights = chunk.weights.astype(float)
    summed = np.add.reduceat(weights, starts, axis=1)
    by_row = weights.sum(axis=(0, 2))
    place = np.add.reduceat(by_row[:, None] * np.column_stack([chunk.uvw, chunk.time]), starts)
    place /= np.add.reduceat(by_row, starts)[:, None]
    data = np.add.reduceat(weights * chunk.data, starts, axis=1) / np.where(summed > 0, summed, 1)
    return replace(
        chunk.rows(starts), uvw=place[:, :3], time=place[:, 3], data=data.astype(np.complex64),
        weights=summed.astype(np.float32),
    )  # fmt: skip
