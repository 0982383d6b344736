"""The operators, functions and solvers behind the tasks, and the classes that extend them.

See docs/parts.md and docs/extending.md.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from casapurify.backends.gridder import FINEST_SINGLE_ACCURACY, FourierTransform
from casapurify.backends.wgridder import WGridder
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.resources.timing import Stopwatch
from casapurify.errors import DataError
from casapurify.imaging.paths.bounded import chi2_bound
from casapurify.imaging.paths.whitened import Whitened
from casapurify.io.observations.dataset import open_dataset
from casapurify.io.observations.selection import Selection
from casapurify.jones.schedule import Schedule
from casapurify.jones.station_term import StationTerm
from casapurify.jones.term import Varies
from casapurify.model.equation.backend import Backend
from casapurify.model.equation.equation import MeasurementEquation
from casapurify.model.fast_normal import plain_convolution
from casapurify.model.store import Preparation, open_store
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.optim.operators.gradient import Gradient
from casapurify.optim.operators.operator import Identity, Operator, Transform
from casapurify.optim.operators.starlet import Starlet
from casapurify.optim.operators.wavelets import Wavelet
from casapurify.optim.proximal.cone import Cone
from casapurify.optim.proximal.function import Function
from casapurify.optim.proximal.l1 import L1, L21
from casapurify.optim.proximal.pixelwise import Positive
from casapurify.optim.solvers.problem import Blocks, Problem, Term
from casapurify.optim.solvers.registry import SOLVERS
from casapurify.optim.solvers.solver import Solver, iterate
from casapurify.parallel.threads import available_cores
from casapurify.parallel.workers import SERIAL, Workers
from casapurify.priors.prior import Prior
from casapurify.sky.source import Source

__all__ = [
    "L1",
    "L21",
    "SOLVERS",
    "Cone",
    "Fourier",
    "Function",
    "Gradient",
    "Grid",
    "Identity",
    "Measurements",
    "Positive",
    "Prior",
    "Problem",
    "Schedule",
    "Solver",
    "Source",
    "Starlet",
    "StationTerm",
    "Term",
    "Transform",
    "Varies",
    "Wavelet",
    "iterate",
    "load",
]


@dataclass(frozen=True, eq=False)
class Fourier(Operator):
    """V = Σ x · exp(+2πi(ul + vm + w(n − 1))) for each plane, by ducc0's wgridder.

    (plane, y, x) in Jy/pixel → (plane, row, channel) in Jy. `uvw` is (row, 3) in metres and
    `frequencies` is in Hz. The relative error is about `accuracy`, which also sets the precision.
    Samples where `active` (row, channel) is zero are skipped and come out as zero.
    """

    grid: Grid
    uvw: Array
    frequencies: Array
    accuracy: float = FINEST_SINGLE_ACCURACY
    nthreads: int = 1
    w_terms: bool = True
    active: Array | None = None
    offset: tuple[float, float] = (0.0, 0.0)
    """The l and m of the grid's central pixel."""
    copies: Workers = SERIAL
    """Kept for programs that pass it. One process computes the whole transform, which gives the same result."""
    tiles: Workers = SERIAL
    """Likewise."""

    @property
    def real(self) -> type:
        return np.float32 if self.accuracy >= FINEST_SINGLE_ACCURACY else np.float64

    @property
    def complex(self) -> type:
        return np.complex64 if self.real is np.float32 else np.complex128

    def forward(self, image: Array) -> Array:
        return self._transform.forward(image)

    def adjoint(self, values: Array) -> Array:
        return self._transform.adjoint(values)

    @cached_property
    def _transform(self) -> FourierTransform:
        return WGridder().transform(
            self.grid,
            self.uvw,
            self.frequencies,
            accuracy=self.accuracy,
            w_terms=self.w_terms,
            centre=self.offset,
            active=self.active,
            nthreads=self.nthreads,
        )


@dataclass(frozen=True, eq=False)
class Measurements:
    """y = Φx + noise, whitened and scaled so that the PSF peaks at one. `sigma` is the noise by the file's weights."""

    phi: Operator
    y: Array
    sigma: float
    _whitened: Whitened
    _data: VisibilityTerm

    def constraint(self, multiple: float = 1.0, blocks: int = 1) -> Blocks:
        """‖Φx − y‖ ≤ `multiple` times the papers' χ² bound, shared among compact uv blocks."""
        bound = (multiple * self.sigma) ** 2 * chi2_bound(self._data.freedom)
        return Blocks(
            self._whitened, self._whitened.balls(bound, blocks), plain_convolution(self._data), 1 / self.sigma
        )


def load(vis: str | Path, grid: Grid, stokes: str = "I", **selection: str) -> Measurements:
    """Read an MS or UVFITS file into memory. `selection` takes field, spw, uvrange and the like."""
    dataset = open_dataset([(Path(vis), Selection(**selection))])
    preparation = Preparation(stokes=stokes, joint=True, pixels=grid.size)
    store = open_store(dataset, preparation, budget=math.inf, holders=SERIAL, watch=Stopwatch())
    if not store.statistics.weights.all():
        raise DataError(f"{vis} has no unflagged data for all of Stokes {stokes}. Check the selection.")
    equation = MeasurementEquation(grid=grid, backend=Backend(gridder=WGridder(), nthreads=available_cores()))
    data = VisibilityTerm(samples=store.samples, statistics=store.statistics, equation=equation)
    whitened = Whitened.of(data)
    return Measurements(whitened, whitened.data, data.weight**-0.5, whitened, data)
