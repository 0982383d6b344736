"""The error of a model's total flux, which is an extrapolation from the shortest baselines to one of no length."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.smoothing import smoothed
from casapurify.data.products import Products
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.pixels import Pixels

# Smoothing to twice the width leaves a quarter of a point's peak. Emission that keeps more than the first of these
# shares is partly as wide as that, and emission that keeps the second is wholly so.
_KEPT_SHARES = (0.4, 0.7)
# In σ: fainter emission is not counted in the model's outline.
_OUTLINE = 1.0
# The priors' deviations, over the flux that a shape is made of. The model's outline is where flux is lacking if any is.
_OUTLINE_PRIOR = 2.0
_WIDE_PRIOR = 0.3
# A scale that has less than this share of the flux is empty.
_LEAST_SHARE = 0.01
# In σ: the residual shows a shape from this significance on.
_SHOWN = 3.0
_LOOSE = 0.1
# Emission is wide if its outline has more beams than this, or the residual shows a wider shape this much better.
_COMPACT_BEAMS = 10
_STANDS_OUT = 1.2
# A chunk is sampled by up to so many rows and channels.
_ROWS = 1500
_MOST_CHANNELS = 4
_ACCURACY = 1e-4


@dataclass(frozen=True)
class FluxError:
    error: float  # Jy
    is_loose: bool = False
    """Whether the error is a large share of the flux, and more than the noise alone would make it."""
    brightness: float = 0.0
    """In Jy/beam: what the residual shows the emission to lack on average, if the baselines hardly measure that."""
    chi2: float = 0.0
    """In variances: what adding that would take off χ²."""
    power: float = 0.0
    """The square of the whole model's signal-to-noise ratio."""


def flux_errors(
    data: VisibilityTerm,
    model: Array,
    residual: Array,
    *,
    noise: Array,
    leaks: Array,
    pb: Array | None,
    beam_width: float,
) -> list[FluxError]:
    """For each Stokes plane of a flat `model` in Jy/pixel, as it appears through the `pb`, and of its `residual`.

    The sky is taken as the model plus Σ a_k·t_k, for some shapes t of unit flux: the model itself, its outline, and its
    wide parts smoothed to ever larger scales. The amounts have a Gaussian prior as large as the flux that each shape
    is made of, and so the covariance C = (tᵀNt/σ² + prior⁻¹)⁻¹. What the baselines measure of a shape narrows that, and
    what they miss remains. The error also has the flux that the residual shows in those shapes, C·tᵀr/σ².
    `noise` is each plane's σ, and `beam_width` the beam's deviation in pixels. Carriers that change from pixel to
    pixel scatter the residual's noise into scales that no baseline measures: `leaks` is that share, for each plane.
    """
    sizes = np.abs(model)
    brightness = sizes.sum(axis=0)
    if not brightness.any():
        return [FluxError(float(sigma)) for sigma in noise]
    beam_pixels = max(2 * np.pi * beam_width**2, 1.0)
    restored = smoothed(brightness, beam_width)
    outline = (restored > min(_OUTLINE * noise[0] / beam_pixels, restored.max() / 2)).astype(np.float32)
    parts = [(brightness, 1.0), (outline, _OUTLINE_PRIOR), *_wide_parts(restored, beam_width)]
    shapes = np.array([shape / shape.sum() for shape, _ in parts], np.float32)
    shares = np.array([share for _, share in parts])
    measured = _gram(data, shapes)
    overlaps = beam_pixels * np.tensordot(shapes, shapes, ((1, 2), (1, 2))).astype(float)
    fluxes = np.nansum(shapes if pb is None else shapes / pb, axis=(1, 2), dtype=float)
    beams = max(float(outline.sum()) / beam_pixels, 1.0)
    errors = []
    for plane, size, sigma, leak in zip(residual, sizes, noise.tolist(), leaks.tolist(), strict=True):
        gram, scores = measured, np.tensordot(shapes, plane.astype(np.float32), 2).astype(float)
        if leak:
            trust = measured @ np.linalg.pinv(measured + leak**2 * overlaps, rcond=1e-12, hermitian=True)
            gram, scores = trust @ measured, trust @ scores
        responses = np.maximum(gram.diagonal(), 1e-300)
        # The shape that the residual shows best may hold as much as it shows.
        sigmas = np.abs(scores) / (sigma * np.sqrt(responses))
        shown = np.abs(scores) / responses * (sigmas >= max(_SHOWN, sigmas.max()))
        prior = np.maximum(shares * max(size.sum(dtype=float), sigma * np.sqrt(beams)), shown) ** 2
        covariance = np.linalg.inv(gram / sigma**2 + np.diag(1 / prior))
        amounts = covariance @ scores / sigma**2
        error = np.sqrt(fluxes @ covariance @ fluxes + (fluxes @ amounts) ** 2)
        is_loose = error > fluxes[0] * max(_LOOSE * size.sum(dtype=float), 2 * sigma * np.sqrt(beams))
        # A compact source that the prior has dimmed lacks flux too, but the residual image has all of that.
        is_wide = beams > _COMPACT_BEAMS or sigmas[2:].max(initial=0) > _STANDS_OUT * sigmas[0]
        # Where the model is too bright, wide shapes would make up for taking narrower ones away.
        is_lacking = scores[sigmas.argmax()] > 0 and (is_loose or amounts.sum() > 2 * np.sqrt(covariance.sum()))
        is_unmeasured = is_wide and is_lacking and covariance.sum() > 4 * sigma**2 * beams
        found = FluxError(
            error=float(error),
            is_loose=bool(is_loose),
            brightness=float(amounts.sum() / beams) if is_unmeasured else 0.0,
            chi2=float(amounts @ scores / sigma**2),
            power=float(measured[0, 0] * (size.sum(dtype=float) / sigma) ** 2),
        )
        errors.append(found)
    return errors


def _wide_parts(restored: Array, beam_width: float) -> Iterator[tuple[Array, float]]:
    """For each octave of scale: the emission that is as wide as that, smoothed to it, and its prior over the total.

    Beyond the widest emission, one more octave has all of it, for the residual to show or not.
    """
    width, finer = 2 * beam_width, restored
    least, most = _KEPT_SHARES
    while width < max(restored.shape) / 2:
        coarser = smoothed(restored, width)
        kept = coarser / np.maximum(finer, 1e-6 * finer.max())
        # The wings of a peak brighten as it is smoothed, and are no wide emission.
        part = restored * np.clip((kept - least) / (most - least), 0, 1) * (kept < 1.2)
        share = float(part.sum() / restored.sum())
        if share < _LEAST_SHARE:
            yield np.maximum(coarser, 0), 1e-6
            return
        yield np.maximum(smoothed(part, width), 0), _WIDE_PRIOR * share
        width, finer = 2 * width, coarser


def _gram(data: VisibilityTerm, shapes: Array) -> Array:
    """tᵀNt for the first Stokes plane, from a sample of the data."""
    equation = replace(data.equation, accuracy=_ACCURACY, w_terms=False, chain=data.equation.chain.unpolarized)

    def products(chunk: Products) -> Array:
        weights = chunk.coupling(0, 0)
        if weights is None:
            return np.zeros((len(shapes), len(shapes)))
        sample, sample_weights = _sampled(chunk, weights)
        values = Pixels(shapes).predict(equation.aperture(sample)) * np.sqrt(sample_weights)
        flat = values.reshape(len(shapes), -1).astype(complex)
        return (flat @ flat.conj().T).real * chunk.unit

    total = data.samples.sum(products, (len(shapes), len(shapes)))
    return total / (data.statistics.weights[0] * equation.sensitivity)


def _sampled(chunk: Products, weights: Array) -> tuple[Products, Array]:
    """Some of a chunk's rows and channels, with weights (row, channel) that stand for those that are left out."""
    order = np.argsort(np.hypot(chunk.uvw[:, 0], chunk.uvw[:, 1]))
    # Runs of rows of like length, which grow from one row each.
    edges = np.unique(np.geomspace(1, len(order) + 1, _ROWS).astype(int) - 1).clip(max=len(order))
    starts = np.unique(edges[edges < len(order)])
    middles = (starts + np.append(starts[1:], len(order))) // 2
    first_channels = np.unique(np.linspace(0, chunk.shape[1], _MOST_CHANNELS, endpoint=False).astype(int))
    counts = np.diff(first_channels, append=chunk.shape[1])
    summed = np.add.reduceat(np.add.reduceat(weights, first_channels, axis=1)[order], starts)
    frequencies = np.add.reduceat(chunk.frequencies, first_channels) / counts
    return replace(chunk.rows(order[middles]), frequencies=frequencies), summed
