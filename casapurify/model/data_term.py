"""What a minor cycle may ask of the data."""

from typing import Protocol

from casapurify.core.grid import Grid
from casapurify.model.fast_normal import FastNormal
from casapurify.model.fit import Fit
from casapurify.sky.sky import Sky
from casapurify.sky.spectra import Spectra


class DataTerm(Protocol):
    """χ² as a function of the sky. The visibilities are one kind, and an island of a large field is another."""

    @property
    def grid(self) -> Grid: ...

    @property
    def nthreads(self) -> int: ...

    @property
    def weight(self) -> float:
        """What the file's weights are divided by, so that the PSF peaks at one."""

    @property
    def w_phase(self) -> float:
        """The largest phase, in radians, that w adds within the field or within one pointing."""

    def fit(self, sky: Sky, rough: bool = False) -> Fit:
        """A `rough` fit is cheaper, and may be out by a small part of the noise."""

    def fast_normal(self, spectra: Spectra | None, wide: bool = False) -> FastNormal:
        """A model of Φ†WΦ for pixels with these spectra: one for the field's centre or, if `wide`, for all of it."""
