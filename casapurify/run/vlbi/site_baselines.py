"""The baselines within a site of a VLBI array, and the large-scale flux that only they see."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.units import ARCSEC
from casapurify.data.conditioning import baseline_lengths
from casapurify.data.products import to_products
from casapurify.data.statistics import LENGTH_EDGES
from casapurify.io.observations.dataset import Dataset
from casapurify.model.equation.equation import MeasurementEquation
from casapurify.sky.component import Visible
from casapurify.sky.points import Points

# Baselines across a gap of this many bins (a factor of 20) join neighbours at one site.
_GAP_BINS = 26
_CHUNK_SAMPLES = 1 << 20


@dataclass(frozen=True)
class SiteGap:
    """No baseline has a length between these, in wavelengths, and most are above them."""

    within: float
    between: float

    @classmethod
    def of(cls, lengths: Array) -> "SiteGap | None":
        """From the counts of the baselines in the bins of `LENGTH_EDGES`."""
        gaps = [(low, high) for low, high in pairwise(np.flatnonzero(lengths)) if high - low > _GAP_BINS]
        if not gaps or lengths[gaps[-1][1] :].sum() <= lengths.sum() / 2:
            return None
        return cls(float(LENGTH_EDGES[gaps[-1][0] + 1]), float(LENGTH_EDGES[gaps[-1][1]]))

    @property
    def middle(self) -> float:
        return float(np.sqrt(self.within * self.between))


@dataclass(frozen=True, eq=False)
class LargeScale:
    """What the baselines within a site see beyond the image: a round Gaussian that all the others resolve out.

    `total` is the flux (Stokes,) that they measure, in Jy, and `scatter` is its rms from one sample to the next.
    """

    gap: SiteGap
    component: Points
    total: Array
    scatter: Array

    @property
    def share(self) -> float:
        """Of the total Stokes I."""
        return float(self.component.fluxes[0, 0] / self.total[0])

    def record(self, stokes: str) -> dict[str, Any]:
        by_stokes = {"flux": self.component.fluxes[:, 0], "total_flux": self.total, "scatter": self.scatter}
        # A Gaussian of such a FWHM has half of its visibility at the one end of the gap, and at the other.
        sizes = 2 * np.log(2) / np.pi / np.array([self.gap.between, self.gap.within]) / ARCSEC
        return {name: dict(zip(stokes, values, strict=True)) for name, values in by_stokes.items()} | {"size": sizes}


def measure_large_scale(
    dataset: Dataset, gap: SiteGap, sky: Visible, equation: MeasurementEquation, stokes: str
) -> LargeScale | None:
    """From calibrated data, and the `sky` of the image. Stokes I comes first, and sets each sample's phase."""
    planes = len(stokes)
    # Its visibility falls to a half in the middle of the gap.
    variance = np.log(2) / (2 * np.pi**2 * gap.middle**2)
    unit = Points(np.ones((planes, 1)), np.zeros((1, 2)), np.array([[variance, 0, variance]]), np.zeros((1, 2)))
    sums = np.zeros((5, planes))
    for chunk in dataset.read(_CHUNK_SAMPLES):
        chunk = chunk.rows(baseline_lengths(chunk) < gap.middle)
        products = to_products(chunk, stokes, joint=False)
        if not (len(products.data) and products.response[0, 0]):
            continue
        aperture = equation.aperture(products)
        values = (products.data * np.exp(-1j * np.angle(products.data[0]))).real
        model, envelope = (products.from_stokes(part.predict(aperture)).real for part in (sky, unit))
        terms = np.array([np.ones_like(values), values, values**2, (values - model) * envelope, envelope**2])
        sums += np.sum(terms * products.weights * np.float64(products.unit), axis=(2, 3)) @ products.response.real
    if not sums[0, 0]:
        return None
    _, total, squares, excess, power = sums / np.where(sums[0] > 0, sums[0], 1)
    component = replace(unit, fluxes=(excess / np.where(power > 0, power, 1))[:, None])
    return LargeScale(gap, component, total, np.sqrt(np.maximum(squares - total**2, 0)))
