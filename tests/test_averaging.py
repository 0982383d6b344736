"""Solving on averaged samples, against skies that were summed directly on every sample."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from casacore import tables
from test_spectra import GRID, SKY, wide
from truth import LIGHT, fringes, pixels, write_ms

from casapurify import tpolsara
from casapurify.data.averaging import Averaging
from casapurify.data.products import Products
from casapurify.data.statistics import gather_statistics
from casapurify.data.stream import Stream
from casapurify.run.inputs import fewer_samples

RADIUS = 0.004


def dense_chunks(place, seed, frequencies):
    """Two minutes of 40 baselines that turn with the Earth, a second to a chunk, with a point at this l and m."""
    random = np.random.default_rng(seed)
    baselines = random.normal(0, 1, (40, 3)) * np.geomspace(30, 3000, 40)[:, None]
    for time in 5e9 + np.arange(120.0):
        cosine, sine = np.cos(7.292115e-5 * time), np.sin(7.292115e-5 * time)
        uvw = baselines @ [[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]]
        data = fringes(uvw, frequencies, *np.transpose([place]))[None, ..., 0].astype(np.complex64)
        weights = (random.uniform(0.5, 1, data.shape) * (random.random(data.shape) > 0.1)).astype(np.float32)
        yield Products(
            uvw=uvw,
            frequencies=frequencies,
            time=np.full(40, time),
            antenna1=np.zeros(40, int),
            antenna2=np.arange(1, 41),
            durations=np.tile([1.0, 0], (40, 1)),
            response=np.ones((1, 1), complex),
            data=data * (weights > 0),
            weights=weights,
            unit=random.uniform(1, 2),
        )


@pytest.mark.parametrize("seed", range(3))
def test_averages_keep_the_weight_and_all_but_the_stated_share_of_a_source_at_the_edge(seed):
    place = RADIUS * np.array([np.cos(seed), np.sin(seed)])
    frequencies = 1.4e9 + 2e5 * np.append(np.arange(100), 300 + np.arange(57))
    chunks = list(dense_chunks(place, seed, frequencies))
    statistics = gather_statistics(Stream.of(chunks), 1)
    averaging = Averaging.of(statistics, RADIUS, polarized=False, depth=None)
    (means,) = averaging(chunks)
    assert means.unit * means.weights.sum(dtype=float) == pytest.approx(statistics.weight, rel=1e-5)
    assert sum(chunk.size for chunk in chunks) / means.size == pytest.approx(averaging.reduction(chunks[0]), rel=0.5)
    assert means.size < statistics.count / 2 / 100
    rows_by_baseline = np.bincount(means.antenna2)[1:]
    assert rows_by_baseline.min() <= 2 < rows_by_baseline.max()
    assert not ((means.frequencies > frequencies[99]) & (means.frequencies < frequencies[100])).any()
    unsmeared = fringes(means.uvw, means.frequencies, *place[:, None])[..., 0]
    assert 0.97 < np.average((means.data[0] / unsmeared).real, weights=means.weights[0]) < 0.999


def test_bins_hold_the_faraday_depths_that_are_searched():
    chunks = list(dense_chunks(np.zeros(2), 0, 3e8 + 1e4 * np.arange(200)))
    (means,) = Averaging.of(gather_statistics(Stream.of(chunks), 1), 1e-5, polarized=True, depth=500)(chunks)
    turns = 500 * np.abs(np.diff((LIGHT / means.frequencies[:-1]) ** 2))
    assert 0.9 * np.pi / 2 < turns.max() < 1.02 * np.pi / 2


def test_averaging_changes_neither_the_image_nor_what_sees_every_sample(monkeypatch):
    window = wide(SKY, channels=240, span=5e8, steps=6, noise=3e-5)
    window.data[100, 7] += 1e3
    vis = write_ms("a.ms", replace(window))
    whole = tpolsara(vis, "whole", **GRID)
    monkeypatch.setattr(fewer_samples, "_FEWEST_SAMPLES", 0)
    averaged = tpolsara(vis, "averaged", savemodel="modelcolumn", **GRID)
    log = Path("averaged.log").read_text()
    assert "averages" in log and "averages" not in Path("whole.log").read_text()
    assert averaged["verdict"]["grade"] == "good", json.dumps(averaged["verdict"])
    assert averaged["outliers"]["count"] == whole["outliers"]["count"] >= 1
    difference = (pixels(averaged, "image") - pixels(whole, "image")) / 3e-5
    assert difference.std() < 0.5
    with tables.table(str(vis), ack=False) as table:
        misfit = np.abs(table.getcol("MODEL_DATA") - window.data) ** 2 * window.weight / 2
    assert np.median(misfit) == pytest.approx(np.log(2), rel=0.02)
