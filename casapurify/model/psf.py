"""Point-spread functions."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from casapurify.backends.gridder import FINEST_SINGLE_ACCURACY
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.resources.timing import Stopwatch
from casapurify.data.products import Products
from casapurify.data.statistics import DataStatistics, Pair
from casapurify.data.stream import Stream
from casapurify.model.batches import Batch, in_batches
from casapurify.model.equation.backend import Backend
from casapurify.optim.operators.toeplitz import Kernels

# Above this w-phase in radians, the PSF at the centre is no model of the one elsewhere.
WIDE_FIELD_PHASE = 2.0
# That of a PSF that only stands for the normal operator, and of one that only shows the beam's shape.
_MODEL_ACCURACY = 1e-4
_SHAPE_ACCURACY = 1e-2
# A PSF that is averaged over the field wants this many samples for each pixel, from at most so many copies of the data.
_SAMPLES_A_PIXEL = 2
_MOST_DRAWS = 8
# Large and unrelated numbers, which turn a baseline into two numbers that are as good as random.
_SCRAMBLE = np.sqrt([[2e6, 3e6], [5e6, 7e6], [11e6, 13e6]])


@dataclass(frozen=True, eq=False, kw_only=True)
class PointSpread:
    """PSF_st(l, m) = Re Σ W_st · exp(−2πi(ul + vm)) / `weight`, for the weights W_st among the Stokes planes.

    It is that of a flat sky with no direction-dependent terms.
    """

    samples: Stream[Products]
    statistics: DataStatistics
    backend: Backend
    accuracy: float
    weight: float
    watch: Stopwatch

    def on(self, grid: Grid, *, w_terms: bool = False, pairs: Iterable[Pair] | None = None) -> Kernels:
        """For some or all of the entries of the weight matrix. Equal entries share one array."""
        kernel_of = {pair: self.statistics.kernel_of[pair] for pair in pairs or self.statistics.kernel_of}
        real = np.float32 if self.accuracy >= FINEST_SINGLE_ACCURACY else np.float64
        sums = {pair: np.zeros(grid.shape, real) for pair in sorted(set(kernel_of.values()))}

        def add(batch: Batch) -> None:
            chunk = batch.joined
            transform = self.backend.of_pixels(grid, chunk, accuracy=self.accuracy, w_terms=w_terms)
            for pair, total in sums.items():
                if (weights := chunk.coupling(*pair, real)) is not None:
                    image = transform.adjoint(weights[None])[0]
                    image *= chunk.unit / self.weight
                    total += image

        with self.watch.stage("gridding"):
            # Views matter to no PSF, so all may share their FFTs.
            batches = in_batches(self.samples.map(lambda chunk: replace(chunk, view=0)), grid, None)
            totals = dict(zip(sums, batches.accumulate(add, *sums.values()), strict=True))
        return {pair: totals[shared] for pair, shared in kernel_of.items()}

    def of_first_plane(self, grid: Grid) -> Array:
        """(y, x), roughly."""
        return replace(self, accuracy=_SHAPE_ACCURACY).on(grid, pairs=[(0, 0)])[0, 0]

    def is_wide(self, grid: Grid) -> bool:
        """Whether it changes too much across a grid for that of any one direction to serve."""
        return grid.w_phase(self.statistics.longest.w) > WIDE_FIELD_PHASE

    def towards(self, centre: tuple[float, float]) -> "PointSpread":
        """That of the direction (l, m), where a baseline measures (u − wl/n, v − wm/n)."""
        shear = np.eye(3)
        shear[2, :2] = np.negative(centre) / np.sqrt(max(1 - np.sum(np.square(centre)), 1e-2))
        sheared = self.samples.map(lambda chunk: replace(chunk, uvw=chunk.uvw @ shear))
        return replace(self, samples=sheared, accuracy=_MODEL_ACCURACY)

    def averaged_over(self, grid: Grid) -> "PointSpread":
        """The mean over a field: each row is taken towards a few scattered directions (l, m), as (u − wl, v − wm)."""
        field_of_view = np.array([grid.nx * grid.dx, grid.ny * grid.dy])
        samples = self.statistics.count / 2 / len(self.statistics.counts)
        draws = int(np.clip(_SAMPLES_A_PIXEL * grid.size / samples, 1, _MOST_DRAWS))

        def scattered(chunk: Products) -> Iterator[Products]:
            for draw in range(1, draws + 1):
                # The directions follow from the baselines, and so not from how the rows are divided.
                directions = field_of_view * ((draw * chunk.uvw @ _SCRAMBLE) % 1 - 0.5)
                uvw = chunk.uvw.copy()
                uvw[:, :2] -= uvw[:, 2:] * directions
                yield replace(chunk, uvw=uvw, unit=chunk.unit / draws)

        return replace(self, samples=self.samples.expand(scattered))
