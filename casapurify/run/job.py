"""Everything that the user asked for, parsed."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from casapurify.calibration.request import Calibration
from casapurify.core.beam import Beam
from casapurify.core.direction import Direction
from casapurify.core.doppler import Velocity
from casapurify.imaging.method import Method
from casapurify.instrument.response import Given, is_by_station
from casapurify.io.observations.selection import Selection
from casapurify.likelihood.visibility_store import Preparation
from casapurify.likelihood.weighting import Weighting
from casapurify.steps.spectral_terms import SpectralChoice


@dataclass(frozen=True, eq=False)
class Channels:
    """A cube's axis. `start` and `width` are in channels if int and in Hz if float. No `frame` is the data's own."""

    count: int | None
    start: int | float | Velocity | None
    width: int | float | Velocity | None
    frame: str | None
    rest: float | None
    veltype: str
    linear: bool


@dataclass(frozen=True, eq=False)
class Job:
    """Angles are in radians, and pairs are (x, y). None stands for 'auto' or for 'not wanted'."""

    inputs: tuple[tuple[Path, Selection], ...]
    datacolumn: str
    phasecenter: Direction | int | None
    timebin: float
    sysnoise: float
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
    spectral: SpectralChoice
    mosaic: bool
    sdimage: Path | None
    pb: str
    pbcor: bool
    pblimit: float
    psfcutoff: float
    mueller: Given | None
    method: Method
    calibration: Calibration
    downweight: bool
    errormaps: int
    diagnostics: bool
    savemodel: bool
    overwrite: bool
    restart: bool
    memory: float | None
    nthreads: int
    ignored: Mapping[str, str]  # tclean's parameters that have no meaning here, and what is done instead
    history: tuple[str, ...]  # the call, for the images' headers

    @property
    def groups(self) -> list[str]:
        """The Stokes parameters that are solved together."""
        return [self.stokes] if self.joint else list(self.stokes)

    @property
    def solved_planes(self) -> int:
        """Of the largest problem."""
        return len(self.groups[0]) * (self.method.niter != 0)

    @property
    def preparation(self) -> Preparation:
        return Preparation(
            self.stokes, self.joint, self.timebin, self.sysnoise, self.mueller is not None, is_by_station(self.mueller),
            self.calibration.wanted, self.imsize[0] * self.imsize[1] if self.imsize else 0,
        )  # fmt: skip
