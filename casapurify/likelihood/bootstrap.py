"""Uncertainty by a parametric bootstrap: image the model again under fresh noise."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.stokes import Products
from casapurify.data.visibilities import Visibilities
from casapurify.likelihood.likelihood import Likelihood
from casapurify.likelihood.visibility_store import VisibilityStore
from casapurify.sky.component import Visible


def resampled(likelihood: Likelihood, sky: Visible, variance: float, seed: int) -> Likelihood:
    """The likelihood of the sky's visibilities plus Gaussian noise of `variance` over the file's weights."""

    def chunks() -> Iterator[Products]:
        random = np.random.default_rng([seed, likelihood.ranks.rank])
        for _, chunk, _ in likelihood.pieces():
            noise = random.standard_normal((*chunk.data.shape, 2), np.float32).view(np.complex64)[..., 0]
            sigma = np.sqrt(np.float32(variance / chunk.unit) / np.where(chunk.weights > 0, chunk.weights, np.inf))
            yield replace(chunk, data=likelihood.expected(chunk, sky) + sigma * noise)

    kept = list(chunks()) if likelihood.in_memory else None
    return replace(likelihood, chunks=chunks if kept is None else lambda: kept, nuisance=None)


def uncalibrated(
    store: VisibilityStore, likelihood: Likelihood, sky: Visible, variance: float, spreads: Array, seed: int
) -> VisibilityStore:
    """The sky's correlations with such noise, and in each scan gains whose logarithms have each station's `spreads`."""

    def chunks() -> Iterator[Visibilities]:
        random = np.random.default_rng([seed, likelihood.ranks.rank])
        for chunk in store.corrected():
            scans, scan = np.unique(chunk.scan, return_inverse=True)
            logs = np.array([np.random.default_rng([seed, abs(int(own)), 1]).normal(0, spreads) for own in scans])
            gain = np.exp(logs[scan, chunk.antenna1] + logs[scan, chunk.antenna2]).astype(np.float32)[:, None]
            noise = random.standard_normal((*chunk.data.shape, 2), np.float32).view(np.complex64)[..., 0]
            sigma = np.sqrt(np.float32(variance) / np.where(chunk.weights > 0, chunk.weights, np.inf))
            data = (likelihood.predict(chunk, sky, store.preparation.stokes) + sigma * noise) * (chunk.weights > 0)
            yield replace(chunk, data=(data * gain).astype(np.complex64), weights=chunk.weights / gain**2)

    return store.holding(chunks)


def scatter(draw: Callable[[int], tuple[Array, Array]], count: int, image: Array, stokes: str) -> dict[str, Array]:
    """Deviations over `count` draws of (model, restored image). That of the EVPA is in degrees."""
    moments: dict[str, Array] = {}
    for seed in range(count):
        model, restored = draw(seed)
        values = {"model": model, "image": restored}
        if {"Q", "U"} <= set(stokes):
            found, own = (cube[[stokes.index("Q")]] + 1j * cube[[stokes.index("U")]] for cube in (restored, image))
            values.update(poli=np.abs(found), pola=np.degrees(np.angle(found * own.conj())) / 2)
        for name, value in values.items():
            moments[name] = moments.get(name, 0) + np.array([value, np.square(value, dtype=float)])
    return {
        f"{name}.error": np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1)).astype(np.float32)
        for name, (total, squares) in moments.items()
    }
