"""A fast model of the normal operator N = Φ†WΦ, made of convolutions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.core.windows import whole
from casapurify.data.products import Products
from casapurify.data.views import SINGLE_DISH
from casapurify.model.equation.equation import MeasurementEquation
from casapurify.model.equation.through_terms import Sequential
from casapurify.model.fit import Nuisance
from casapurify.model.psf import WIDE_FIELD_PHASE, PointSpread
from casapurify.optim.operators.normal import Normal
from casapurify.optim.operators.operator import Operator
from casapurify.optim.operators.toeplitz import Kernels, Toeplitz, kernel_grid, stacked
from casapurify.parallel.workers import SERIAL, Workers
from casapurify.sky.spectra import Spectra

if TYPE_CHECKING:
    from casapurify.model.visibility_term import VisibilityTerm

# In ln ν, between the nodes of a band without and with rotation. The operator is then right to a few percent.
_NODE_STEP = 0.15
_ROTATING_NODE_STEP = 0.09
# Several screens can cancel at two nodes and not between them, which makes the solver diverge. The curvature that is
# missed falls as the fourth power of the step.
_SCREENS_NODE_STEP = 0.05
# In radians: the most that two screens of a pixel turn against each other from node to node. At 2π they would alias.
_BEAT_STEP = 4.0
# A first guess at the model's relative error: for each radian of w-phase, and for having views.
_ERROR_A_RADIAN = 0.03
_ERROR_OF_VIEWS = 0.05
# A sum of views is too rough to lose all of the nuisance parameters and stay positive, so it loses this share.
# The true residual has them projected out whole, so the solution is the same.
_PROJECTED_FROM_VIEWS = 0.5


@dataclass(frozen=True, eq=False)
class Share:
    """The part of the data's weight that belongs to one view and one node in frequency; a flat sky has no node."""

    view: int
    frequency: float | None
    psf: PointSpread


def shares_of(data: "VisibilityTerm", spectra: Spectra | None) -> list[Share]:
    """Each channel's weight is divided between the two nodes around it, so a sum over them errs on the stiff side."""
    statistics = data.statistics
    if not data.equation.has_views(spectra is not None):
        return [Share(0, None, data.psf)]
    nodes = _nodes(spectra) if spectra else np.array([statistics.frequency])

    def part(view: int, node: int, chunk: Products) -> Iterator[Products]:
        shares = np.interp(chunk.frequencies, nodes, np.arange(len(nodes)) == node).astype(np.float32)
        used = shares > 0
        if chunk.view == view and used.any():
            weights = chunk.weights[..., used] * shares[used]
            yield replace(chunk, frequencies=chunk.frequencies[used], data=weights, weights=weights)

    views = [*statistics.views, SINGLE_DISH] if statistics.has_single_dish else list(statistics.views)
    return [
        Share(
            view,
            frequency if spectra else None,
            replace(data.psf, samples=data.samples.expand(partial(part, view, node)), weight=data.weight),
        )
        for view in views
        for node, frequency in enumerate(nodes.tolist())
    ]


def _nodes(spectra: Spectra) -> Array:
    band = spectra.band
    if not spectra.further:
        step = _ROTATING_NODE_STEP if band.rotating else _NODE_STEP
        # An even band is √12 times as wide as its rms.
        return band.quantiles(max(math.ceil(np.sqrt(12) * band.spread / step) + 1, 2 * band.terms))
    beats = 2 * spectra.separation * -np.diff(band.squares) / _BEAT_STEP
    reached = np.cumsum([0, *np.maximum(np.diff(np.log(band.frequencies)) / _SCREENS_NODE_STEP, beats)])
    wanted = np.linspace(0, reached[-1], max(math.ceil(reached[-1]) + 1, spectra.linear_planes.size))
    return np.unique(band.frequencies[np.abs(wanted[:, None] - reached).argmin(axis=1)])


def kernels_by_plane(kernels: Kernels, spectra: Spectra | None) -> Kernels:
    """From those of the Stokes parameters to those of the planes, as if no term or screen touched another."""
    if spectra is None:
        return kernels
    further = range(spectra.band.planes, spectra.planes)
    of_further = {(plane, plane): kernels[1 + count % 2, 1 + count % 2] for count, plane in enumerate(further)}
    return {**stacked([kernels] * spectra.band.terms), **of_further}


def appearance(equation: MeasurementEquation, spectra: Spectra | None, share: Share, window: Window) -> Sequential:
    """B: from the pixels' planes on a window to the Stokes parameters that a share of the data sees there."""
    operators = equation.mean_response(share.view, share.frequency, window)
    if spectra and share.frequency:
        operators.insert(0, spectra.within(window).at(share.frequency))
    return Sequential(operators)


@dataclass(frozen=True, eq=False)
class ViewTerm:
    """B†TB on a window of the image, where B is a share's `appearance` and T convolves with its PSF."""

    share: Share
    window: Window
    appearance: Operator
    convolution: Toeplitz

    def apply(self, image: Array) -> Array:
        return self.appearance.adjoint(self.convolution.forward(self.appearance.forward(image[:, *self.window])))


@dataclass(frozen=True, eq=False, kw_only=True)
class FastNormal(Normal):
    """N ≈ Σ_g B_g†·T_g·B_g − Σ_k m_k·m_kᵀ, over the `terms` g and the `modes` m of any nuisance parameters.

    (plane, y, x) in Jy/pixel → Jy/beam. With no terms, the sum is the `convolution` with the PSF of all the data,
    which also preconditions. Each process has its part of the terms.
    """

    equation: MeasurementEquation
    convolution: Toeplitz
    terms: Sequence[ViewTerm] | None = None
    modes: Array | None = None
    workers: Workers = SERIAL
    has_views: bool = False
    is_wide: bool = False
    """Whether it is a mean over directions or stations, and so only a rough model of each."""
    foresees_fit: bool = True
    """Whether the fit of a changed model follows from it and the last fit."""
    error: float = 0.0
    """A first guess at its relative error."""

    def forward(self, image: Array) -> Array:
        if self.terms is None:
            result = self.convolution.forward(image)
        else:
            result = np.zeros_like(image)
            parts = Workers(self.workers.nthreads).map(lambda term: term.apply(image), self.terms)
            for term, part in zip(self.terms, parts, strict=True):
                result[:, *term.window] += part
            result = self.workers.sum(result)
        if self.modes is not None:
            result -= (self.modes @ image.ravel() @ self.modes).reshape(image.shape)
        return result

    def precondition(self, image: Array, shift: float) -> Array:
        return self.convolution.precondition(image, shift)

    def with_spectra(self, spectra: Spectra | None) -> "FastNormal":
        """For new spectra on the same channels. The PSFs stay as they are."""
        terms = [
            replace(term, appearance=appearance(self.equation, spectra, term.share, term.window))
            for term in self.terms or ()
        ]
        return replace(self, terms=terms)


def nuisance_modes(nuisance: Nuisance | None, window: Window, has_views: bool) -> Array | None:
    """As `FastNormal` takes them."""
    if nuisance is None:
        return None
    modes = nuisance.modes[..., *window] * (math.sqrt(_PROJECTED_FROM_VIEWS) if has_views else 1)
    return modes.reshape(len(modes), -1).astype(np.float32)


def plain_convolution(data: "VisibilityTerm", spectra: Spectra | None = None, wide: bool = True) -> Toeplitz:
    """The convolution nearest to N at the centre or, if `wide`, over the whole field, for some spectra's planes."""
    psf = data.psf.averaged_over(data.grid) if wide and data.w_phase > WIDE_FIELD_PHASE else data.psf
    return Toeplitz(data.grid, kernels_by_plane(psf.on(kernel_grid(data.grid)), spectra), data.nthreads)


def fast_normal(data: "VisibilityTerm", spectra: Spectra | None, wide: bool) -> FastNormal:
    equation = data.equation
    wide = wide or equation.differs_by_row
    has_views = equation.has_views(spectra is not None)
    window = whole(data.grid.shape)
    normal = FastNormal(
        equation=equation,
        convolution=plain_convolution(data, spectra, wide),
        modes=nuisance_modes(data.nuisance, window, has_views),
        has_views=has_views,
        is_wide=wide,
        # A single dish is kept out of χ².
        foresees_fit=not data.statistics.has_single_dish,
        error=min(_ERROR_A_RADIAN * data.w_phase + 10 * equation.accuracy + _ERROR_OF_VIEWS * has_views, 1.0),
    )
    if has_views:
        return replace(normal, terms=list(_view_terms(data, spectra, wide)), workers=data.workers)
    (share,) = shares_of(data, spectra)
    if (seen := appearance(equation, spectra, share, window)).operators:
        return replace(normal, terms=[ViewTerm(share, window, seen, normal.convolution)])
    return normal


def _view_terms(data: "VisibilityTerm", spectra: Spectra | None, wide: bool) -> Iterator[ViewTerm]:
    """This process's. Each covers its view's main lobe, with the PSF of that direction."""
    workers = data.workers
    for number, share in enumerate(shares_of(data, spectra)):
        window = data.equation.window(share.view, main_lobe=True)
        grid, centre = data.grid.placed(window)
        if not grid.size:
            continue
        psf = share.psf.towards(centre)
        kernels = (psf.averaged_over(grid) if wide and psf.is_wide(grid) else psf).on(kernel_grid(grid))
        if number % workers.processes == workers.index and any(kernel.any() for kernel in kernels.values()):
            yield ViewTerm(share, window, appearance(data.equation, spectra, share, window), Toeplitz(grid, kernels))
