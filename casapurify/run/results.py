"""What imaging one channel gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.imaging.reports import Report
from casapurify.instrument.beams import Beams
from casapurify.instrument.response import StationTerms
from casapurify.io.plots.fit_samples import FitSamples
from casapurify.model.measurement import Mueller
from casapurify.points.uncertainty import Measured
from casapurify.sky.canvas import Canvas
from casapurify.sky.model import Sky


@dataclass(frozen=True, eq=False)
class Outcome:
    """How the problem of one group of Stokes parameters went."""

    path: Report
    converged: bool
    stop: str
    iterdone: int
    nmajordone: int
    chi2_reduced: float
    sigma_scale: float  # the noise that was used, over what the weights claim
    complaint: str | None  # why the residual is not noise-like
    sources: Measured
    columns: dict[str, Array]  # what the points' spectra add to the list
    state: dict[str, Any]  # what a restart needs besides the sky

    def record(self) -> dict[str, Any]:
        """Its entry under the summary's `solutions`."""
        names = ("converged", "stop", "iterdone", "nmajordone", "chi2_reduced", "sigma_scale")
        return {**self.path.record(), **{name: getattr(self, name) for name in names}}


@dataclass(eq=False)
class SpectralImages:
    """`maps` are (y, x), and `terms` the model and the residual of each Taylor term from the first."""

    maps: dict[str, Array] = field(default_factory=dict)
    terms: list[tuple[Sky, Array]] = field(default_factory=list)
    record: dict[str, Any] = field(default_factory=dict)
    depths: tuple[Array, Array] | None = None  # the Faraday depths, and the whole complex cube on them


@dataclass(eq=False)
class ChannelImage:
    """Images are (Stokes, y, x). They and `sky` are times the primary beam `pb`, which is NaN below its limit.

    They and the skies' pixels are on the tile of the `canvas`; `pb`, `support` and `own_beam` are whole.
    """

    canvas: Canvas
    sky: Sky
    residual: Array
    psf: Array
    beam: Beam
    noise: Array  # of the residual image, for each Stokes plane
    mueller: Mueller | None
    stations: StationTerms | None
    pb: Array | None
    support: Array | None  # the pixels where the model may be non-zero, if not all
    outcomes: dict[str, Outcome]  # for each group of Stokes parameters
    own_beam: Callable[[], Array]  # (y, x): the telescope's, which is only written out, and only if there is no `pb`
    weights: Array  # the sum of the imaging weights, for each Stokes plane
    skies: dict[str, Sky]  # for each group, with any spectra; `sky` is all of them at the reference frequency
    beams: Beams | None
    spectral: SpectralImages | None = None
    errors: dict[str, Array] = field(default_factory=dict)
    calibration: dict[str, Any] = field(default_factory=dict)
    outliers: dict[str, Any] = field(default_factory=dict)
    chi2: dict[str, float | None] | None = None
    samples: FitSamples | None = None
