"""Visibilities beside their model."""

from dataclasses import dataclass

from casapurify.core.arrays import Array


@dataclass(frozen=True, eq=False)
class FitSamples:
    """One entry for each sample: u and v in wavelengths, the rest in Jy. `leading` marks the first Stokes plane."""

    u: Array
    v: Array
    data: Array
    model: Array
    sigma: Array
    leading: Array
