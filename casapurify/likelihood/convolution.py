"""The Toeplitz form of a likelihood's normal operator."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.data.stokes import Products
from casapurify.likelihood.likelihood import Likelihood
from casapurify.optim.operators.normal import Normal, deflated, sandwiched
from casapurify.optim.operators.toeplitz import Toeplitz, kernel_grid, stacked

# Above this w-phase in radians, the PSF at the centre is no model of the one elsewhere.
WIDE_FIELD_PHASE = 2.0
_KERNEL_ACCURACY = 1e-4
_VIEWS_PROJECTION = 0.5


def reaches_far(likelihood: Likelihood, marked: Array) -> bool:
    """Whether any marked pixel (y, x) is so far out that the central PSF is no model of its own."""
    grid = likelihood.grid
    share = np.max(grid.east**2 + grid.north**2, where=marked, initial=0) / grid.corner**2
    return bool(share * likelihood.w_phase > WIDE_FIELD_PHASE)


def convolution(likelihood: Likelihood, whole_field: bool = True) -> Toeplitz:
    """The convolution nearest to Φ†WΦ over the whole field or at its centre, with no Mueller term or views."""
    if whole_field and likelihood.w_phase > WIDE_FIELD_PHASE:
        likelihood = averaged_over_field(likelihood)
    kernels = likelihood.kernels(kernel_grid(likelihood.grid))
    return Toeplitz(likelihood.grid, stacked([kernels] * likelihood.terms), likelihood.nthreads)


def completed(normal: Normal, likelihood: Likelihood) -> Normal:
    """With the likelihood's Mueller term and nuisance parameters."""
    if likelihood.mueller and not likelihood.has_views:
        normal = sandwiched(normal, likelihood.mueller)
    return projected(normal, likelihood)


def projected(normal: Normal, likelihood: Likelihood) -> Normal:
    """Less the nuisance parameters. A sum of views is too rough to lose all of them and stay positive.

    The exact residual has them projected out whole, so the solution is the same.
    """
    if not likelihood.nuisance:
        return normal
    return deflated(normal, likelihood.nuisance.modes * (_VIEWS_PROJECTION**0.5 if likelihood.has_views else 1))


def seen_from(likelihood: Likelihood, grid: Grid, offset: tuple[float, float]) -> Likelihood:
    """For the PSFs of a grid that is centred on (l, m), where a baseline measures (u − wl/n, v − wm/n)."""
    shear = np.eye(3)
    shear[2, :2] = np.negative(offset) / np.sqrt(max(1 - np.sum(np.square(offset)), 1e-2))

    def chunks() -> Iterator[Products]:
        return (replace(chunk, uvw=chunk.uvw @ shear, layout=()) for chunk in likelihood.chunks())

    return replace(likelihood.plain, grid=grid, chunks=chunks, accuracy=_KERNEL_ACCURACY)


def averaged_over_field(likelihood: Likelihood) -> Likelihood:
    """About the direction (l, m), a baseline measures (u − wl, v − wm). Draw those directions at random."""
    grid, statistics = likelihood.grid, likelihood.statistics
    half_field = np.array([grid.nx * grid.dx, grid.ny * grid.dy, 0]) / 2
    draws = int(np.clip(4 * grid.size * len(statistics.counts) / statistics.count, 1, 8))

    def chunks() -> Iterator[Products]:
        random = np.random.default_rng(0)
        for chunk in likelihood.chunks():
            for _ in range(draws):
                direction = half_field * random.uniform(-1, 1, chunk.uvw.shape)
                yield replace(chunk, uvw=chunk.uvw - chunk.uvw[:, 2:] * direction, unit=chunk.unit / draws, layout=())

    return replace(likelihood, chunks=chunks)
