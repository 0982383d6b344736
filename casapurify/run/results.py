"""What imaging gives, before it is written."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import Grid
from casapurify.core.resources.spool import Spool
from casapurify.imaging.progress import CONVERGED
from casapurify.imaging.reports import Report
from casapurify.io.images.cube import Spectrum
from casapurify.io.observations.dataset import Dataset
from casapurify.io.plots.closures import ClosureReport
from casapurify.io.plots.fit_samples import FitSamples
from casapurify.io.sources.component import SkyComponent
from casapurify.jones.chain import Chain
from casapurify.jones.directions.term import DirectionTerm
from casapurify.jones.schedule import Schedule
from casapurify.jones.tabulation import Tabulation
from casapurify.model.equation.smearing import Smearing
from casapurify.points.uncertainty import Measured
from casapurify.run.checkpoint import Checkpoint
from casapurify.run.inputs.spectral_axis import CubeAxis
from casapurify.run.job import Job
from casapurify.run.verdict.verdict import Verdict
from casapurify.run.vlbi.site_baselines import LargeScale
from casapurify.sky.sky import Sky


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """How the problem of one group of Stokes parameters went."""

    report: Report
    stop: str
    iterdone: int
    nmajordone: int
    chi2_reduced: float
    sigma_scale: float  # the noise that was used, over what the weights claim
    verdict: Verdict
    is_noise_like: bool
    reweighting: str  # what has been done about stations that are far out, if anything
    over_thermal: list[float]  # the rms of each Stokes plane's residual, over the thermal noise
    flux_errors: list[float]  # Jy
    smearing: dict[str, float]  # the share of a peak that the pixels lose, for each kind of smearing that matters
    left_off: list[str]  # the automatic features that stayed off, and why
    sources: Measured
    columns: dict[str, Array]  # what the points' spectra add to the list
    state: dict[str, Any]  # what a restart needs besides the sky

    @property
    def converged(self) -> bool:
        return self.stop == CONVERGED

    def record(self) -> dict[str, Any]:
        """Its entry under the summary's `solutions`."""
        names = ("converged", "stop", "iterdone", "nmajordone", "chi2_reduced", "sigma_scale")
        return {**self.report.record(), **{name: getattr(self, name) for name in names}}


@dataclass(frozen=True, eq=False)
class Solved:
    """What self-calibration has found: the station terms, their `record` as plain data, and what has stayed off."""

    chain: Chain = Chain()
    record: dict[str, Any] = field(default_factory=dict)
    left_off: tuple[str, ...] = ()
    schedule: Schedule | None = None  # of the data, if there are any terms
    by_direction: tuple[DirectionTerm, ...] = ()

    def with_directions(self, terms: Sequence[DirectionTerm], remarks: Sequence[str]) -> "Solved":
        """A remark that nothing was solved no longer holds."""
        left_off = [sentence for sentence in self.left_off if not (terms and sentence.startswith("No calibration"))]
        return replace(self, by_direction=tuple(terms), left_off=(*left_off, *remarks))


@dataclass(eq=False)
class SpectralImages:
    """`maps` are (y, x), and `terms` the model and the residual of each Taylor term from the first."""

    maps: dict[str, Array] = field(default_factory=dict)
    terms: list[tuple[Sky, Array]] = field(default_factory=list)
    record: dict[str, Any] = field(default_factory=dict)
    depths: tuple[Array, Array] | None = None  # the Faraday depths, and the whole complex cube on them
    bands: list[tuple[float, Array]] = field(default_factory=list)  # the frequency and the image of each aligned band


@dataclass(frozen=True, eq=False, kw_only=True)
class Catalogue:
    """The `columns` of a channel's source list, those of its sources' measured `spectra`, and its sky model."""

    columns: dict[str, Array]
    spectra: dict[str, Array] = field(default_factory=dict)
    sky_model: list[SkyComponent] = field(default_factory=list)


@dataclass(eq=False, kw_only=True)
class ChannelImage:
    """Images are (Stokes, y, x). They and the skies are times the primary beam `pb`, which is NaN below its limit."""

    grid: Grid
    skies: dict[str, Sky]  # for each group of Stokes parameters, with any spectra
    sky: Sky  # all of them, at the reference frequency
    residual: Array
    psf: Array
    beam: Beam
    noise: Array  # of the residual image, for each Stokes plane
    weights: Array  # the sum of the imaging weights, for each Stokes plane
    chain: Chain  # the terms that vary with direction
    smearing: Smearing | None
    pb: Array | None
    telescope_beam: Callable[[], Array]  # (y, x); it is only written out, and only if there is no `pb`
    support: Array | None  # the pixels where the model may be non-zero, if not all
    outcomes: dict[str, Outcome]  # for each group
    solved: Solved
    outliers: dict[str, Any]
    spectral: SpectralImages | None = None
    catalogue: Catalogue | None = None
    errors: dict[str, Array] = field(default_factory=dict)
    chi2: dict[str, float | None] | None = None
    samples: FitSamples | None = None
    closures: ClosureReport | None = None
    components: dict[str, Array] = field(default_factory=dict)  # the columns of a jet's table

    @property
    def pattern(self) -> Array:
        """(y, x): `pb`, or ones if there is none."""
        return np.broadcast_to(np.float32(1), self.grid.shape) if self.pb is None else self.pb


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """`channels` holds None for a channel with no data."""

    job: Job
    dataset: Dataset
    grid: Grid
    spectrum: Spectrum
    axis: CubeAxis | None
    channels: list[ChannelImage] | Spool[ChannelImage]
    checkpoint: Checkpoint
    streamed: bool
    nthreads: int
    solved: Solved
    tabulation: Tabulation | None  # of the solved terms, if there are any
    large_scale: LargeScale | None = None
    bands: tuple["Result", ...] = ()  # those that it is made of, if there are several
    record: dict[str, Any] = field(default_factory=dict)  # what it adds to the summary
