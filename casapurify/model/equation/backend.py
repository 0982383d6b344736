"""The Fourier transforms that the measurement equation is made of."""

from dataclasses import dataclass

from casapurify.backends.direct_sum import DirectSum
from casapurify.backends.gridder import FourierTransform, Gridder
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.data.visibilities import Rows
from casapurify.model.equation.smearing import Smearing


@dataclass(frozen=True, kw_only=True)
class Backend:
    """A gridder for the pixels and a direct sum for the points, with the threads that they may use."""

    gridder: Gridder
    nthreads: int = 1

    @property
    def side_by_side(self) -> int:
        """How many threads may each make a transform of their own."""
        return self.nthreads

    def of_pixels(
        self, grid: Grid, rows: Rows, *, accuracy: float, w_terms: bool, centre: tuple[float, float] = (0.0, 0.0)
    ) -> FourierTransform:
        """(plane, y, x) → (plane, row, channel), for a grid whose middle pixel is at the l and m of `centre`."""
        return self.gridder.transform(
            grid, rows.uvw, rows.frequencies, accuracy=accuracy, w_terms=w_terms, centre=centre, nthreads=self.nthreads
        )

    def of_points(
        self, rows: Rows, places: Array, spreads: Array, *, by_channel: bool, noise: float, smearing: Smearing | None
    ) -> FourierTransform:
        """Its shapes are those of `DirectSum`."""
        return DirectSum(
            rows.uvw,
            rows.frequencies,
            places,
            spreads,
            nthreads=self.nthreads,
            noise=noise,
            averaging=smearing.averaging(rows, places) if smearing else None,
            by_channel=by_channel,
        )
