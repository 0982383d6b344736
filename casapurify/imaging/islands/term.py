"""The data term of one island, with all the rest of the field held still. It needs no pass over the data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.core.windows import whole
from casapurify.model.fast_normal import FastNormal, Share, ViewTerm, appearance, kernels_by_plane, nuisance_modes
from casapurify.model.fit import Fit
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.optim.operators.toeplitz import Kernels, Toeplitz
from casapurify.parallel.workers import Workers
from casapurify.sky.sky import Sky
from casapurify.sky.spectra import Spectra


class IslandTerm:
    """χ²(x) = χ²(a) − 2rᵀΔ + ΔᵀNΔ with Δ = x − a, for the `known` fit of the `anchor` a.

    N = Σ_g B_g†·T_g·B_g over the data's `shares`, where T_g convolves with that share's PSF towards the island.
    The residual also loses what the other islands have taken off it since, which is kept up to date in `elsewhere`.
    """

    w_phase = 0.0

    def __init__(
        self,
        field_data: VisibilityTerm,
        window: Window,
        *,
        spectra: Spectra | None,
        shares: Sequence[Share],
        psfs: Sequence[Kernels],
        anchor: Array,
        known: Fit,
        nthreads: int,
    ) -> None:
        self.grid = field_data.grid.placed(window)[0]
        self.weight = field_data.weight
        self.nthreads = nthreads
        self.elsewhere: Array | float = 0.0
        self._anchor = anchor
        self._known = known
        self._appearances = [appearance(field_data.equation, spectra, share, window) for share in shares]

        total = {pair: reduce(np.add, (psf[pair] for psf in psfs)) for pair in psfs[0]} if len(psfs) > 1 else psfs[0]
        convolution = Toeplitz(self.grid, kernels_by_plane(total, spectra), nthreads)
        terms = None
        if self._appearances[0].operators:
            terms = [
                ViewTerm(share, whole(self.grid.shape), seen, Toeplitz(self.grid, psf))
                for share, seen, psf in zip(shares, self._appearances, psfs, strict=True)
            ]
        has_views = field_data.equation.has_views(spectra is not None)
        self._normal = FastNormal(
            equation=field_data.equation,
            convolution=convolution,
            terms=terms,
            modes=nuisance_modes(field_data.nuisance, window, has_views),
            workers=Workers(nthreads),
            has_views=has_views,
            foresees_fit=False,
        )

    def fit(self, sky: Sky, rough: bool = False) -> Fit:
        fit = self._known.after(sky.image - self._anchor, self._normal)
        return replace(fit, residual=fit.residual - self.elsewhere)

    def fast_normal(self, spectra: Spectra | None, wide: bool = False) -> FastNormal:
        return self._normal

    def as_seen(self, image: Array) -> Array:
        """From the island's planes to the Stokes parameters that each share sees, one share after another."""
        return np.concatenate([seen.forward(image) for seen in self._appearances])

    def from_shares(self, images: Array) -> Array:
        """The adjoint of `as_seen`."""
        parts = zip(self._appearances, np.split(images, len(self._appearances)), strict=True)
        return reduce(np.add, (seen.adjoint(part) for seen, part in parts))
