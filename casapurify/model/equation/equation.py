"""The measurement equation."""

import math
from dataclasses import dataclass, replace
from functools import reduce

from casapurify.backends.gridder import FINEST_SINGLE_ACCURACY
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window
from casapurify.core.windows import overlap, whole
from casapurify.data.visibilities import Rows
from casapurify.jones.chain import Chain
from casapurify.jones.term import DirectionalTerm, Varies
from casapurify.model.equation.backend import Backend
from casapurify.model.equation.pixel_operator import PixelOperator
from casapurify.model.equation.point_operator import PointOperator
from casapurify.model.equation.smearing import Smearing
from casapurify.optim.operators.operator import Operator
from casapurify.sky.spectra import Spectra

# A rough pass grids to this accuracy, and leaves out w-terms whose phase is below so many radians.
_ROUGH_ACCURACY = 2e-3
_ROUGH_W_PHASE = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasurementEquation:
    """V_ab = Σ over the sky's components of J_a · (the component's visibility) · J_b†.

    The `chain` holds the terms that vary with direction; the rest are divided out of the data. Pixels lie on the
    `grid`, and are transformed to the relative `accuracy`, which also decides between single and double precision.
    """

    grid: Grid
    backend: Backend
    chain: Chain = Chain()
    smearing: Smearing | None = None
    """It acts on all but the pixels, which hold their emission as it is smeared."""
    accuracy: float = FINEST_SINGLE_ACCURACY
    spectral_accuracy: float = 0.0
    """What interpolation in frequency may lose at the worst pixel, if that is more than the `accuracy` calls for."""
    w_terms: bool = True

    @property
    def is_mosaic(self) -> bool:
        return self.chain.varies_with(Varies.POINTING)

    @property
    def differs_by_row(self) -> bool:
        """Whether rows of one view see different skies, so that no convolution models the normal operator well."""
        return self.chain.varies_with(Varies.TIME | Varies.STATION)

    @property
    def is_single_precision(self) -> bool:
        return self.accuracy >= FINEST_SINGLE_ACCURACY

    @property
    def sensitivity(self) -> float:
        """The share of all the weight that sees the best pixel."""
        return math.prod(term.sensitivity for term in self.chain.directional)

    def has_views(self, spectral: bool) -> bool:
        """Whether a sky with or without spectra looks different from one view or frequency to the next."""
        by_view = Varies.FREQUENCY | Varies.POINTING
        return spectral or any(term.varies_with & by_view for term in self.pixel_terms(spectral))

    def pixel_terms(self, spectral: bool) -> list[DirectionalTerm]:
        return [term for term in self.chain.directional if term.acts_on(spectral) and term.is_known_on(self.grid)]

    def window(self, view: int, main_lobe: bool = False) -> Window:
        """The pixels that a view sees at all, or that it sees well."""
        windows = (term.window(view, main_lobe) for term in self.chain.directional if term.is_known_on(self.grid))
        return reduce(overlap, filter(None, windows), whole(self.grid.shape))

    def mean_response(self, view: int, frequency: float | None, window: Window) -> list[Operator]:
        """In the signal's order: what stands for the terms on a window. A flat sky has no `frequency`."""
        responses = (term.mean_response(view) for term in reversed(self.pixel_terms(frequency is not None)))
        return [response.on_pixels(window, frequency) for response in responses if response]

    def aperture(self, rows: Rows, noise: float = 0.0) -> "RowsAperture":
        """Given the residual image's `noise`, faint points are summed more quickly, and to well below that noise."""
        return RowsAperture(self, rows, noise if self.is_single_precision else 0.0)

    def roughened(self, w_phase: float, longest_w: float) -> "MeasurementEquation":
        """That of a rough pass. `w_phase` is the largest within a view."""
        # A mosaic's w-terms also move each pointing as a whole.
        moves_pointings = self.is_mosaic and self.grid.w_phase(longest_w) > _ROUGH_W_PHASE / 10
        w_terms = w_phase > _ROUGH_W_PHASE or moves_pointings
        return replace(self, accuracy=max(self.accuracy, _ROUGH_ACCURACY), w_terms=w_terms)


@dataclass(frozen=True, eq=False)
class RowsAperture:
    """The equation for some rows: the `Aperture` through which a component predicts itself."""

    equation: MeasurementEquation
    rows: Rows
    noise: float

    def on(self, grid: Grid) -> "RowsAperture":
        return replace(self, equation=replace(self.equation, grid=grid))

    def pixel_operator(self, spectra: Spectra | None) -> PixelOperator:
        equation = self.equation
        return PixelOperator(
            grid=equation.grid,
            window=equation.window(self.rows.view),
            rows=self.rows,
            terms=equation.pixel_terms(spectra is not None),
            spectra=spectra,
            backend=equation.backend,
            accuracy=equation.accuracy,
            # The bound on the error of interpolation is far above the usual error.
            spectral_accuracy=max(10 * equation.accuracy, equation.spectral_accuracy),
            w_terms=equation.w_terms,
        )

    def point_operator(self, places: Array, spreads: Array, by_channel: bool) -> PointOperator:
        equation = self.equation
        grid = equation.grid
        y, x = grid.nearest(places)
        down, along = equation.window(self.rows.view)
        in_window = (y >= down.start) & (y < down.stop) & (x >= along.start) & (x < along.stop)
        return PointOperator(
            places=places,
            spreads=spreads,
            visible=in_window | ~grid.contains(places),
            rows=self.rows,
            terms=[term for term in equation.chain.directional if term.acts_on(by_channel)],
            by_channel=by_channel,
            backend=equation.backend,
            noise=self.noise,
            smearing=equation.smearing,
        )
