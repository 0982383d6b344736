"""Everything that the user asked for, parsed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from casapurify.calibration.request import Calibration
from casapurify.core.beam import Beam
from casapurify.core.direction import Direction
from casapurify.core.doppler import Velocity
from casapurify.data.placement import Placement
from casapurify.imaging.method import Method
from casapurify.io.observations.selection import Selection
from casapurify.jones.beams.primary_beam import TELESCOPE
from casapurify.jones.supplied import Given
from casapurify.model.store import Preparation
from casapurify.model.weighting import Weighting
from casapurify.sky.source import Source
from casapurify.steps.spectral_terms import SpectralChoice


@dataclass(frozen=True, kw_only=True)
class Channels:
    """A cube's axis. `start` and `width` are in channels if int and in Hz if float. No `frame` is the data's."""

    count: int | None
    start: int | float | Velocity | None
    width: int | float | Velocity | None
    frame: str | None
    rest: float | None
    veltype: str
    linear: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """Angles are in radians, and pairs are (x, y). None stands for 'auto' or for 'not wanted'."""

    inputs: tuple[tuple[Path, Selection], ...]
    align: frozenset[str]  # what is solved for each file: some of 'shift', 'flux' and 'evpa'
    placements: tuple[Placement, ...] = ()  # one for each file, once that is known
    datacolumn: str
    phasecenter: Direction | int | None
    timebin: float
    sysnoise: float
    gaintable: tuple[Path, ...]
    parang: bool
    outputvis: Path | None
    imagename: str
    imsize: tuple[int, int] | None
    cell: tuple[float, float] | None
    stokes: str
    joint: bool
    channels: Channels | None
    weighting: Weighting
    restoringbeam: Beam | str | None
    masks: tuple[str, ...]
    startmodels: tuple[Path, ...]
    starts_by_order: bool  # whether they are Taylor terms, in their order
    components: tuple[Source, ...]
    spectral: SpectralChoice
    mosaic: bool
    sdimage: Path | None
    pb: str
    pbflip: frozenset[str]  # of a Jones beam: some of 'l', 'm' and 'hands'
    pbcor: bool
    pblimit: float
    psfcutoff: float
    mueller: Given | None
    method: Method
    engine: str
    calibration: Calibration
    leakage_sources: tuple[str, ...]  # files, or fields of the inputs
    downweight: bool
    errormaps: int
    diagnostics: bool
    savemodel: bool
    overwrite: bool
    restart: bool
    memory: float | None
    ignored: Mapping[str, str]  # tclean's parameters that have no meaning here, and what is done instead
    history: tuple[str, ...]  # the call, for the images' headers

    @property
    def groups(self) -> list[str]:
        """The Stokes parameters that are solved together."""
        return [self.stokes] if self.joint else list(self.stokes)

    @property
    def deconvolves(self) -> bool:
        return self.method.niter != 0

    @property
    def is_polarized(self) -> bool:
        return {"Q", "U"} <= set(self.stokes)

    @property
    def may_have_hands(self) -> bool:
        """Whether it takes up what is published of the polarization of the telescope's own beam."""
        return self.pb == TELESCOPE and self.joint and self.deconvolves and not self.channels and self.mueller is None

    @property
    def may_have_islands(self) -> bool:
        return not (self.method.is_the_papers or self.method.reweights == 0 or self.mosaic or self.sdimage)

    @property
    def preparation(self) -> Preparation:
        return Preparation(
            stokes=self.stokes,
            joint=self.joint,
            timebin=self.timebin,
            sysnoise=self.sysnoise,
            leaky=self.mueller is not None,
            calibrating=self.calibration.wanted,
            pixels=math.prod(self.imsize) if self.imsize else 0,
        )
