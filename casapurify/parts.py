"""The operators, functions and solvers behind the tasks, for building a method by hand. See docs/parts.md."""

from dataclasses import dataclass
from pathlib import Path

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.ranks import ALONE
from casapurify.core.timing import Stopwatch
from casapurify.data.stokes import to_products
from casapurify.errors import DataError
from casapurify.imaging.blocks import Stacked
from casapurify.imaging.path import chi2_bound
from casapurify.io.observations.dataset import open_dataset
from casapurify.io.observations.selection import Selection
from casapurify.likelihood.convolution import convolution
from casapurify.likelihood.data_statistics import gather_statistics
from casapurify.likelihood.likelihood import Likelihood
from casapurify.model.measurement import Fourier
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

__all__ = [
    "L1", "L21", "SOLVERS", "Cone", "Fourier", "Function", "Gradient", "Grid", "Identity", "Measurements", "Positive",
    "Problem", "Solver", "Starlet", "Term", "Transform", "Wavelet", "iterate", "load",
]  # fmt: skip


@dataclass(frozen=True, eq=False)
class Measurements:
    """y = Φx + noise, whitened and scaled so that the PSF peaks at one. `sigma` is the noise by the file's weights."""

    phi: Operator
    y: Array
    sigma: float
    _stacked: Stacked
    _likelihood: Likelihood

    def constraint(self, multiple: float = 1.0, blocks: int = 1) -> Blocks:
        """‖Φx − y‖ ≤ `multiple` times the papers' χ² bound, shared among compact uv blocks."""
        bound = (multiple * self.sigma) ** 2 * chi2_bound(self._likelihood.freedom)
        balls = self._stacked.balls(bound, blocks)
        return Blocks(self._stacked.operator, balls, convolution(self._likelihood), 1 / self.sigma)


def load(vis: str | Path, grid: Grid, stokes: str = "I", **selection: str) -> Measurements:
    """Read an MS or UVFITS file into memory. `selection` takes field, spw, uvrange and the like."""
    dataset = open_dataset([(Path(vis), Selection(**selection))])
    chunks = [to_products(chunk, stokes, joint=True) for chunk in dataset.read(1 << 22)]
    statistics = gather_statistics(chunks, len(stokes), ALONE)
    if not statistics.weights.all():
        raise DataError(f"{vis} has no unflagged data for all of Stokes {stokes}. Check the selection.")
    likelihood = Likelihood(grid, lambda: chunks, statistics, Stopwatch(), nthreads=available_cores())
    stacked = Stacked.of(likelihood)
    return Measurements(stacked.operator, stacked.data, statistics.weight**-0.5, stacked, likelihood)
