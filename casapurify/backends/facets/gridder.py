"""The Fourier transform of a whole image, as the sum of those of its facets."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from casapurify.backends.facets.baselines import Baselines
from casapurify.backends.facets.facet import Facet
from casapurify.backends.facets.planning import cheapest_facets, emission_facets, facet_cost
from casapurify.backends.facets.w_series import TangentPlane
from casapurify.backends.gridder import FINEST_SINGLE_ACCURACY, FourierTransform, needs_w_terms, subgrid
from casapurify.backends.wgridder import WGridder
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window
from casapurify.core.kernels import read_only
from casapurify.parallel.threads import map_threads

# With this many facets to each thread, it matters little if one thread has a facet more than another.
_MANY_FACETS = 4


@dataclass(frozen=True)
class FacetGridder:
    """The quick `Gridder` of single precision.

    It hands over to ducc0 for double precision, for a mask of active samples, and where w-gridding is cheaper.
    """

    @property
    def name(self) -> str:
        return "the facet gridder"

    def transform(
        self,
        grid: Grid,
        uvw: Array,
        frequencies: Array,
        *,
        accuracy: float = FINEST_SINGLE_ACCURACY,
        w_terms: bool = True,
        centre: tuple[float, float] = (0.0, 0.0),
        active: Array | None = None,
        nthreads: int = 1,
    ) -> FourierTransform:
        is_empty = len(uvw) == 0 or len(frequencies) == 0 or grid.size == 0
        if accuracy >= FINEST_SINGLE_ACCURACY and active is None and not is_empty:
            baselines = Baselines.of(uvw, frequencies)
            has_w_terms = w_terms and needs_w_terms(grid, centre, baselines.longest_w, accuracy)
            longest_w = baselines.longest_w if has_w_terms else 0.0
            windows = cheapest_facets(grid, centre, samples=len(baselines), longest_w=longest_w, accuracy=accuracy)
            if windows:
                return FacetTransform(
                    grid=grid,
                    centre=centre,
                    windows=windows,
                    baselines=baselines,
                    accuracy=accuracy,
                    w_terms=has_w_terms,
                    nthreads=nthreads,
                )
        return WGridder().transform(
            grid, uvw, frequencies, accuracy=accuracy, w_terms=w_terms, centre=centre, active=active, nthreads=nthreads
        )


@dataclass(frozen=True, eq=False)
class FacetTransform:
    """A `FourierTransform` in single precision, with a facet on each of the `windows` that cover the grid."""

    grid: Grid
    centre: tuple[float, float]
    windows: list[Window]
    baselines: Baselines
    accuracy: float
    w_terms: bool
    nthreads: int

    def forward(self, image: Array) -> Array:
        emits = np.asarray(image.any(axis=0))
        cost = partial(self._cost, planes=len(image))
        boxes = [box for window in self.windows for box in emission_facets(emits, window, cost)]
        # The largest go first, so that the threads end together.
        windows = sorted(boxes, key=lambda box: -self.grid.placed(box)[0].size)
        batches = self._batches(windows)

        def predict(batch: list[Window]) -> Array:
            values = np.zeros((len(image), len(self.baselines)), np.complex64)
            for window in batch:
                facet = self._facet(window, nthreads=self.nthreads // len(batches))
                facet.add_forward(image[:, *window], values)
            return values

        total, *others = map_threads(predict, batches)
        for other in others:
            total += other
        return total.reshape(len(image), *self.baselines.shape)

    def adjoint(self, values: Array) -> Array:
        flat_values = read_only(values, np.complex64).reshape(len(values), len(self.baselines))
        image = np.zeros((len(values), *self.grid.shape), np.float32)
        batches = self._batches(self.windows)

        def correlate(batch: list[Window]) -> None:
            for window in batch:
                facet = self._facet(window, nthreads=self.nthreads // len(batches))
                facet.add_adjoint(flat_values, image, window)

        map_threads(correlate, batches)
        return image

    def _batches(self, windows: list[Window]) -> list[list[Window]]:
        """Deal the facets out to the threads. If that would be uneven, one batch holds all, and threads share each."""
        divides_evenly = len(windows) > 0 and len(windows) % self.nthreads == 0
        if divides_evenly or len(windows) >= _MANY_FACETS * self.nthreads:
            return [windows[thread :: self.nthreads] for thread in range(self.nthreads)]
        return [windows]

    def _cost(self, window: Window, planes: int) -> float:
        grid, centre = subgrid(self.grid, self.centre, window)
        phase = TangentPlane.of(grid, centre).largest_phase(self.baselines.longest_w) if self.w_terms else 0.0
        return facet_cost(grid, len(self.baselines), phase, self.accuracy, planes)

    def _facet(self, window: Window, nthreads: int) -> Facet:
        grid, centre = subgrid(self.grid, self.centre, window)
        return Facet(grid, centre, self.baselines, accuracy=self.accuracy, w_terms=self.w_terms, nthreads=nthreads)
