"""From a whole field's sky and fit to those of a rank's tile, and back."""

from dataclasses import replace

import numpy as np

from casapurify.core.tile import Tile
from casapurify.likelihood.likelihood import Fit, Likelihood
from casapurify.sky.model import Sky


def divided(likelihood: Likelihood, sky: Sky, fit: Fit, copy: bool = False) -> tuple[Likelihood, Sky, Fit]:
    """As they are, unless the ranks can take a tile each. The spectra's maps stay whole.

    Only a `copy` is sure to let the whole images be freed.
    """
    if not likelihood.is_divisible:
        return likelihood, sky, fit
    tile = (likelihood := replace(likelihood, divided=True)).tile
    parts = tile.cut(sky.pixels), tile.cut(fit.residual)
    pixels, residual = (own.copy() if copy else np.ascontiguousarray(own) for own in parts)
    return likelihood, replace(sky, pixels=pixels), replace(fit, residual=residual)


def whole_sky(tile: Tile, sky: Sky) -> Sky:
    return replace(sky, pixels=tile.whole(sky.pixels)) if tile.is_part else sky


def whole_fit(tile: Tile, fit: Fit) -> Fit:
    return replace(fit, residual=tile.whole(fit.residual)) if tile.is_part else fit
