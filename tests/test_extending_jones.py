"""A user's Jones terms: the worked example, and the algebra that serves every kind of matrix."""

import json
import runpy
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from truth import GRID, assert_sources_found, observe, scans, write_ms

from casapurify import CasapurifyError, parts, tpurify
from casapurify.data.visibilities import Visibilities
from casapurify.jones.chain import Chain
from casapurify.jones.correction import divided_out, linearised

Delay = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "delay.py"))["Delay"]

SOURCES = {(40, 20): (1.0, 0, 0, 0), (18, 37): (0.5, 0, 0, 0)}
SHAPES = {"scalar": (), "diagonal": (2,), "full": (2, 2)}
STATIONS = 4
CHANNELS = 3


@pytest.mark.parametrize("selfcal", ["", "p"])
def test_the_example_recovers_the_delays_and_the_image(selfcal):
    window = observe(SOURCES, channels=8)
    random = np.random.default_rng(0)
    delays = random.normal(0, 1.5, 12)
    delays -= delays.mean()
    offsets = window.frequencies - window.frequencies.mean()
    window.data *= np.exp(2e-9j * np.pi * np.outer(delays[window.first] - delays[window.second], offsets))[..., None]
    if selfcal:
        gains = np.exp(0.2j * random.standard_normal((7, 12)))
        scan = scans(window.time)
        window.data *= (gains[scan, window.first] * gains[scan, window.second].conj())[:, None, None]
    vis = write_ms("a.ms", window)

    summary = tpurify(vis, "a", jones=[Delay], selfcal=selfcal, **GRID)

    record = json.loads(Path("a.calibration.json").read_text())
    np.testing.assert_allclose([record["delays_ns"][f"A{n}"] for n in range(12)], delays, atol=0.02)
    assert ("gains" in record) == bool(selfcal)
    assert summary["converged"] and summary["chi2_reduced"]["visibilities"] < 1.05
    assert_sources_found(summary, SOURCES, 0.02)
    assert tpurify(vis, "b", downweight=False, **GRID)["chi2_reduced"]["visibilities"] > 10


def test_a_term_of_the_wrong_shape_is_refused_by_name():
    class Flat(Delay):
        def matrices(self, chunk, stations):
            return np.ones(len(stations))

    class Unbounded(Delay):
        def __init__(self, schedule):
            super().__init__(schedule)
            self.spreads = np.ones(1)

    vis = write_ms("a.ms", observe(SOURCES))
    with pytest.raises(CasapurifyError, match="Flat gave an array of shape"):
        tpurify(vis, "a", jones=[Flat], **GRID)
    with pytest.raises(CasapurifyError, match="Unbounded needs"):
        tpurify(vis, "b", jones=[Unbounded], **GRID)


def complex_noise(random, *shape):
    return random.standard_normal((*shape, 2)) @ [1, 1j]


class Linear(parts.StationTerm):
    """J = A + value·B, with random A and B for each station and channel."""

    def __init__(self, shape, seed):
        random = np.random.default_rng(seed)
        identity = np.eye(2)[..., None, None] if len(shape) == 2 else 1
        self.start = 1.5 * identity + 0.3 * complex_noise(random, *shape, STATIONS, CHANNELS)
        self.slope = complex_noise(random, *shape, STATIONS, CHANNELS)
        self.values = np.zeros(STATIONS)

    def matrices(self, chunk, stations):
        return (self.start + self.values[:, None] * self.slope)[..., stations, :]

    def derivatives(self, chunk, stations):
        yield stations, self.slope[..., stations, :]


def seen_through(chain, chunk):
    """The chunk's data as J_a·V·J_b†, by numpy's matrix products."""

    def dense(term, stations):
        matrices = term.matrices(chunk, stations)
        full = matrices if matrices.ndim == 4 else np.eye(2)[..., None, None] * matrices
        return full.transpose(2, 3, 0, 1)

    data = chunk.data.reshape(2, 2, *chunk.shape).transpose(2, 3, 0, 1)
    for term in reversed(chain.terms):
        data = dense(term, chunk.antenna1) @ data @ dense(term, chunk.antenna2).conj().swapaxes(2, 3)
    return replace(chunk, data=data.transpose(2, 3, 0, 1).reshape(chunk.data.shape))


@pytest.mark.parametrize(("outer", "inner"), list(product(SHAPES, repeat=2)))
def test_a_chain_is_divided_out_and_linearised_in_its_order(outer, inner):
    first, second = np.triu_indices(STATIONS, 1)
    sky = Visibilities(
        uvw=np.zeros((len(first), 3)),
        frequencies=1e9 + 1e6 * np.arange(CHANNELS),
        time=np.zeros(len(first)),
        antenna1=first,
        antenna2=second,
        scan=np.zeros(len(first), int),
        correlations=("RR", "RL", "LR", "LL"),
        data=complex_noise(np.random.default_rng(0), 4, len(first), CHANNELS),
        weights=np.ones((4, len(first), CHANNELS), np.float32),
    )
    chain = Chain((Linear(SHAPES[outer], seed=1), Linear(SHAPES[inner], seed=2)))
    np.testing.assert_allclose(divided_out(chain, seen_through(chain, sky)).data, sky.data, atol=1e-5)

    step = 1e-3 * np.array([1.0, -0.5, 0.7, -1.0])
    for term in chain:
        ahead, back = (
            divided_out(chain, seen_through(chain.replacing(term, term.with_values(values)), sky)).data
            for values in (step, -step)
        )
        derivatives = linearised(chain, term, sky, sky.data)
        foreseen = sum(step[index, None] * derivative for index, derivative in derivatives)
        np.testing.assert_allclose((ahead - back) / 2, foreseen, atol=3e-6)
