"""The data term of one part of a field, with all the rest held still. It needs no pass over the data."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, reduce

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.core.timing import Stopwatch
from casapurify.instrument.viewed import carrier_of
from casapurify.likelihood.convolution import projected
from casapurify.likelihood.likelihood import Fit, Likelihood
from casapurify.likelihood.view_sum import shares_of
from casapurify.model.measurement import Mueller
from casapurify.optim.operators.normal import Normal, sandwiched
from casapurify.optim.operators.operator import Operator
from casapurify.optim.operators.toeplitz import Kernels, Toeplitz, stacked
from casapurify.sky.band import Carrier


@dataclass(frozen=True, eq=False)
class Seen(Operator):
    """B: a window's planes → the Stokes parameters that each of `shares_of` the data sees, one set after another."""

    carriers: Sequence[Carrier]  # none if all the data see the same
    mueller: Mueller | None

    @classmethod
    def of(cls, whole: Likelihood, window: Window) -> "Seen":
        mueller, shares = whole.mueller, shares_of(whole) if whole.has_views else ()
        if mueller and mueller.matrix.shape[-2:] == whole.grid.shape:
            mueller = replace(mueller, matrix=mueller.matrix[..., *window])
        return cls([carrier_of(whole.spectra, whole.beams, view, own, window) for view, own, _ in shares], mueller)

    def forward(self, image: Array) -> Array:
        parts = [carrier.forward(image) for carrier in self.carriers] or [image]
        return np.concatenate([self.mueller.forward(part) if self.mueller else part for part in parts])

    def adjoint(self, values: Array) -> Array:
        parts = [
            self.mueller.adjoint(own) if self.mueller else own for own in np.split(values, len(self.carriers) or 1)
        ]
        return reduce(np.add, map(Carrier.adjoint, self.carriers, parts)) if self.carriers else parts[0]


@dataclass(frozen=True, eq=False)
class Local(Likelihood):
    """χ²(x) = χ²(a) − 2rᵀΔ + ΔᵀNΔ with Δ = x − a, for the `known` fit at the `anchor` a.

    N = B†TB, where T convolves with the `psfs` of each share of the data.
    """

    _: KW_ONLY
    seen: Seen
    psfs: Sequence[Kernels]
    anchor: Array
    known: Fit
    elsewhere: Array
    """What the rest of the field has taken off the residual since. It is kept up to date in place."""

    @classmethod
    def of(cls, whole: Likelihood, window: Window, psfs: Sequence[Kernels], pixels: Array, fit: Fit) -> "Local":
        """`pixels` and their `fit` are the window's."""
        nuisance, cut = whole.nuisance, (..., *window)
        return cls(
            whole.grid.placed(window)[0], tuple, whole.statistics, Stopwatch(), seen=Seen.of(whole, window),
            spectra=whole.spectra and whole.spectra.within(window), elsewhere=np.zeros(pixels.shape, np.float32),
            nuisance=nuisance and replace(nuisance, modes=nuisance.modes[cut].copy()),
            anchor=pixels, known=Fit(fit.residual.astype(np.float32, copy=False), fit.chi2), psfs=psfs,
        )  # fmt: skip

    @property
    def w_phase(self) -> float:
        return 0.0

    @property
    def has_views(self) -> bool:
        return bool(self.seen.carriers)

    @property
    def is_foreseeable(self) -> bool:
        return False

    @property
    def roughly(self) -> "Local":
        return self

    @cached_property
    def operators(self) -> tuple[Toeplitz, Normal]:
        """The convolution nearest to N, and N."""
        seen, kernels = self.seen, self.psfs[0]
        if len(self.psfs) > 1:
            kernels = {pair: reduce(np.add, (own[pair] for own in self.psfs)) for pair in kernels}
        model = Toeplitz(self.grid, stacked([kernels] * self.terms), self.nthreads)
        normal: Normal = model
        if seen.carriers or seen.mueller:
            each = Toeplitz(self.grid, stacked(self.psfs), self.nthreads)
            normal = sandwiched(each, seen, model)
        return model, projected(normal, self)

    def fit(self, model: Array) -> Fit:
        fit = self.known.after(model - self.anchor, self.operators[1])
        return replace(fit, residual=fit.residual - self.elsewhere)
