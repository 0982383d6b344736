"""The data term: every pass over the visibilities, on this rank's chunks, summed over the ranks."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.ranks import ALONE, Ranks
from casapurify.core.tile import Tile
from casapurify.core.timing import Stopwatch
from casapurify.data.stokes import Products, response
from casapurify.data.views import SINGLE_DISH
from casapurify.data.visibilities import Visibilities
from casapurify.instrument.aperture import Aperture
from casapurify.instrument.beams import Beams
from casapurify.instrument.response import StationTerms
from casapurify.likelihood.data_statistics import DataStatistics
from casapurify.likelihood.measurements import TiledAperture, measurement
from casapurify.likelihood.misfit import weighted_misfit
from casapurify.likelihood.point_sum import FEWEST_KEPT
from casapurify.likelihood.remainder import Remainder, Subtraction
from casapurify.model.measurement import FINEST_SINGLE_ACCURACY, Brightness, Fourier, Measurement, Mueller
from casapurify.optim.operators.normal import Normal
from casapurify.optim.operators.toeplitz import Kernels
from casapurify.sky.band import Spectra
from casapurify.sky.component import Visible
from casapurify.sky.points import Points

# Single precision cannot tell a residual below this share of the dirty image's peak from zero.
FINEST_NOISE = 1e-6
# A rough pass grids to this accuracy, and leaves out w-terms whose phase is below this.
_ROUGH_ACCURACY, _ROUGH_W_PHASE = 2e-3, 1.0
# Above this many pixels, a residual is kept in the precision that it is gridded in.
_LARGE_IMAGE = 1 << 19

Chunks = Callable[[], Iterable[Products]]


@dataclass(frozen=True, eq=False)
class Fit:
    """How a model fits: the residual image Φ†W(y − Φx) and χ² = ‖y − Φx‖²_W."""

    residual: Array
    chi2: float
    tails: tuple[float, float] = (0.0, 0.0)
    """The largest of the terms of χ², and the sum of their squares. Only a pass over the data knows them."""
    rough: bool = False

    def after(self, move: Array, normal: Normal) -> "Fit":
        """As the normal operator foresees it."""
        residual = self.residual - normal.forward(move)
        return Fit(residual, max(self.chi2 - float(np.sum(move * (residual + self.residual), dtype=float)), 0.0))


@dataclass(frozen=True, eq=False)
class Nuisance:
    """Linear parameters θ of the data, y = Φx + Tθ, set to their best values for every x.

    With the Hessian of θ factored as CCᵀ, `modes` (k, Stokes, y, x) are the rows of C⁻¹T†WΦ and `scores`
    is C⁻¹T†Wy. The fit of θ then takes ‖scores − modes·x‖² off χ², which `offset` raises by θ's prior.
    """

    modes: Array
    scores: Array
    offset: float

    def remove_from(self, fit: Fit, model: Array, against_data: bool) -> Fit:
        best = self.scores * against_data - np.tensordot(self.modes, model, 3)
        return Fit(fit.residual - np.tensordot(best, self.modes, 1), fit.chi2 + self.offset - float(best @ best))


@dataclass(frozen=True, eq=False)
class Likelihood:
    """χ²(x) = ‖y − points − Φx‖²_W, with the weights divided by `weight` so that the PSF peaks at one."""

    grid: Grid
    chunks: Chunks
    statistics: DataStatistics
    watch: Stopwatch
    ranks: Ranks = ALONE
    nthreads: int = 1
    mueller: Mueller | None = None
    stations: StationTerms | None = None
    nuisance: Nuisance | None = None
    accuracy: float = FINEST_SINGLE_ACCURACY
    points: Points | None = None
    in_memory: bool = True
    uncropped: "Likelihood | None" = None
    """It has the instrument's response at points beyond this grid."""
    beams: Beams | None = None
    spectra: Spectra | None = None
    w_terms: bool = True
    rough: bool = False
    """Whether a fit may be out by a small part of the noise, which serves in the middle of a solve."""
    remainder: Remainder = field(default_factory=Remainder)
    by_frequency: bool = False
    """Whether chunks must have their true frequencies, for a sky with spectra of its own."""
    least_noise: float = 0.0
    """What errors from beyond the grid put into the residual image."""
    divided: bool = False
    """Whether the pixels that it takes and the residuals that it gives are those of this rank's `tile`."""

    @cached_property
    def tile(self) -> Tile:
        return Tile(self.grid.shape, self.ranks.copies if self.divided else ALONE)

    @property
    def is_divisible(self) -> bool:
        """The ranks have the same samples, and no term of the instrument's is a whole image."""
        varies = self.stations or self.nuisance or (self.mueller and self.mueller.matrix.shape[-2:] != (1, 1))
        joined = self.beams and (self.beams.is_mosaic or self.beams.has_single_dish)
        return self.ranks.copies.size > 1 and not (varies or joined)

    @property
    def weight(self) -> float:
        return self.statistics.weight * (self.beams.share if self.beams else 1)

    @property
    def terms(self) -> int:
        return self.spectra.band.terms if self.spectra else 1

    @property
    def has_views(self) -> bool:
        """Whether some samples see another image than others do."""
        return bool(self.spectra or (self.beams and self.beams.matter(False)))

    @property
    def is_foreseeable(self) -> bool:
        """Whether a fit follows from the last one and the change of the model. A single dish is kept out of χ²."""
        return not (self.beams and self.beams.has_single_dish)

    @property
    def plain(self) -> "Likelihood":
        """Of a flat sky with no beams: what sets the PSF."""
        return replace(self, beams=None, spectra=None, by_frequency=False, divided=False)

    @property
    def by_rows(self) -> "Likelihood":
        """With the rows shared out among ranks that have them all: for work whose images are small."""
        copies = self.ranks.copies

        def chunks() -> Iterator[Products]:
            return (own for chunk in self.chunks() if len((own := chunk.share_of(copies)).uvw))

        return replace(self, ranks=copies, chunks=chunks, divided=False) if copies.size > 1 else self

    @property
    def roughly(self) -> "Likelihood":
        # What is projected out would be fitted to the errors.
        return replace(self, rough=not self.nuisance)

    def under(self, spectra: Spectra | None) -> "Likelihood":
        if spectra is self.spectra:
            return self
        return replace(self, spectra=spectra, uncropped=self.uncropped and self.uncropped.under(spectra))

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.statistics.weights) * self.terms, *self.tile.shape

    @property
    def freedom(self) -> float:
        """The degrees of freedom of χ² at the true sky."""
        return self.statistics.count - (len(self.nuisance.scores) if self.nuisance else 0)

    @property
    def w_phase(self) -> float:
        grid = self.grid
        if self.beams and self.beams.is_mosaic:
            grid = max(
                (grid.placed(self.beams.window(view, main_lobe=True))[0] for view in self.statistics.views),
                key=lambda own: own.size,
            )
        return grid.w_phase(self.statistics.longest[2])

    @property
    def noise(self) -> float:
        """Of the residual image, as the last pass found it; zero before that, or if all must be precise."""
        return self.remainder.variance**0.5 * (self.accuracy >= FINEST_SINGLE_ACCURACY)

    @property
    def whole_field(self) -> "Likelihood":
        return self.uncropped or self

    def less(self, points: Points) -> "Likelihood":
        """The data term of the pixels, with these points in place of any earlier ones."""
        return replace(self, points=points)

    def less_pixels(self, pixels: Array) -> "Likelihood":
        """The data term of the points: the pixels are taken out of the data once, if those are in memory."""

        def chunks() -> Iterator[Products]:
            for operator, chunk, _ in self.pieces():
                with self.watch.stage("gridding"):
                    chunk = replace(chunk, data=chunk.data - operator.forward(pixels))
                yield chunk

        if not self.tile.any(pixels.any()):
            return self
        kept = self._remainder(pixels) if self.in_memory else None
        return replace(self, chunks=chunks if kept is None else lambda: kept)

    def without(self, points: Points) -> "Likelihood":
        """The data term of the other points, in memory."""
        kept = [replace(chunk, data=self.less(points).data_less_points(chunk)) for _, chunk, _ in self.pieces()]
        return replace(self, chunks=lambda: kept)

    def _remainder(self, pixels: Array) -> list[Products]:
        setting = self.chunks, self.grid, self.mueller, self.stations, self.beams, self.accuracy, self.by_frequency
        wanted, data = Subtraction(setting, pixels, self.spectra, self.tile), [chunk for _, chunk, _ in self.pieces()]
        with self.watch.stage("gridding"):
            kept = self.remainder.known(wanted, self.rough)
            if kept is None and self.rough and self.w_phase > self.accuracy:
                kept = self._roughly(wanted, data)
            return (
                self.remainder.exact(wanted, data, lambda own: self.operator(own).forward(pixels))
                if kept is None
                else kept
            )

    def _roughly(self, wanted: Subtraction, data: list[Products]) -> list[Products] | None:
        cheap, pixels, grid = self.coarse, wanted.pixels, self.grid
        # With w-terms there are many facets, and a prediction skips those in which nothing has changed.
        base, start, spent = self.remainder.base_for(wanted, rough=cheap.w_terms) or (
            replace(wanted, pixels=np.zeros_like(pixels)), data, 0.0
        )  # fmt: skip
        if base.spectra is wanted.spectra:
            moved = pixels - base.pixels

            def change(own: Products) -> Array:
                return cheap.operator(own).forward(moved)
        elif cheap.w_terms:
            return None
        else:
            moved, cheap = pixels, replace(cheap, accuracy=self.accuracy)

            def change(own: Products) -> Array:
                return cheap.operator(own).forward(pixels) - cheap.under(base.spectra).operator(own).forward(
                    base.pixels
                )

        error = cheap.accuracy
        if not cheap.w_terms:
            power, (rows, columns) = np.square(moved).sum(axis=0, dtype=float), self.tile.window
            far, whole = self.tile.sum(
                [np.sum(power * (grid.east[:, columns] ** 2 + grid.north[rows] ** 2) ** 2), power.sum()]
            )
            reach = np.sqrt(far / max(whole, 1e-300))
            # The rms w is about a third of the longest.
            error += self.w_phase / 3 * float(reach) / grid.corner**2
        return self.remainder.rough(wanted, start, change, error, self.weight, spent, keep_exact=not cheap.w_terms)

    @property
    def coarse(self) -> "Likelihood":
        """With the operator of a rough pass. A mosaic's w-terms also move each pointing as a whole."""
        mosaic = bool(self.beams and self.beams.is_mosaic)
        w_terms = self.w_phase > _ROUGH_W_PHASE or (
            mosaic and self.grid.w_phase(self.statistics.longest[2]) > _ROUGH_W_PHASE / 10
        )
        return replace(self, accuracy=max(self.accuracy, _ROUGH_ACCURACY), w_terms=w_terms)

    def data_less_points(self, chunk: Products) -> Array:
        if not self.points:
            return chunk.data
        with self.watch.stage("points"):
            whole, copies = self.whole_field, self.ranks.copies
            if len(self.points) < FEWEST_KEPT or not self.in_memory or self.spectra or len(chunk.uvw) < copies.size:
                return chunk.data - whole.expected(chunk, self.points)
            setting = chunk.uvw, chunk.frequencies, chunk.response, whole.mueller, whole.stations, whole.beams, copies
            # Each rank keeps the sum for its own share of the rows.
            predict = partial(replace(whole, ranks=ALONE, divided=False).expected, share := chunk.share_of(copies))
            rest = share.data - self.remainder.points.of(self.points, setting, whole.noise, predict)
            return np.concatenate(copies.pooled(rest), axis=1) if copies.size > 1 else rest

    def plane(self, s: int) -> "Likelihood":
        """The data term of one Stokes parameter alone."""
        return replace(
            self, chunks=lambda: (chunk.plane(s) for chunk in self.chunks()), statistics=self.statistics.plane(s)
        )

    def pieces(self) -> Iterator[tuple[Measurement, Products, float]]:
        """Each chunk with its operator and the factor that normalises its weights."""
        for whole in self.chunks():
            if len(whole.response):
                for chunk in whole.parts() if self.spectra or self.by_frequency else (whole,):
                    yield self.operator(chunk), chunk, chunk.unit / self.weight
                    del chunk
            del whole

    def operator(self, chunk: Products) -> Measurement:
        return measurement(self.aperture(chunk), chunk.response, self.tile)

    def aperture(self, chunk: Products | Visibilities) -> Aperture:
        fourier = Fourier(
            self.grid,
            chunk.uvw,
            chunk.frequencies,
            self.accuracy,
            self.nthreads,
            self.w_terms,
            copies=self.ranks.copies,
        )
        origins = chunk.origins if self.stations else None
        return Aperture(
            fourier, self.mueller, self.stations, origins, True, self.beams, chunk.view, self.spectra, self.noise
        )

    def predict(self, chunk: Visibilities, sky: Visible, stokes: str) -> Array:
        """The sky's correlations at a chunk's samples, (correlation, row, channel)."""
        return Brightness(response(chunk.correlations, stokes)).forward(self._visibilities(chunk, sky))

    def expected(self, chunk: Products, sky: Visible) -> Array:
        """What the sky alone would make of a chunk's data."""
        return Brightness(chunk.response).forward(self._visibilities(chunk, sky))

    def _visibilities(self, chunk: Products | Visibilities, sky: Visible) -> Array:
        aperture = self.aperture(chunk)
        return sky.visibilities(TiledAperture(aperture, self.tile) if self.divided else aperture)

    def fit(self, model: Array) -> Fit:
        """One major cycle."""
        gridder = self.coarse if self.rough else self
        if self.in_memory and self.accuracy >= FINEST_SINGLE_ACCURACY:
            fit = replace(gridder, chunks=self.less_pixels(model).chunks)._pass(None, against_data=True)
        else:
            fit = self._pass(model, against_data=True)
        self.remainder.variance = max(fit.chi2, 0) / max(self.freedom, 1)
        return replace(self.nuisance.remove_from(fit, model, True) if self.nuisance else fit, rough=self.rough)

    def first_residual(self) -> Array:
        """Of an empty image, on the first plane alone, as if the sky were flat and unpolarized."""

        def chunks() -> Iterator[Products]:
            for _, chunk, _ in self.pieces():
                chunk = replace(chunk, data=self.data_less_points(chunk))
                yield replace(chunk, response=chunk.response[:, :1])

        bare = replace(self.plain, chunks=chunks, statistics=self.statistics.plane(0), points=None, mueller=None)
        return bare._pass(None, against_data=True).residual[0]

    def normal(self, image: Array) -> Array:
        """Φ†WΦ image, exactly."""
        fit = self._pass(image, against_data=False)
        return -(self.nuisance.remove_from(fit, image, False) if self.nuisance else fit).residual

    def _pass(self, model: Array | None, against_data: bool) -> Fit:
        real = np.float32 if self.accuracy >= FINEST_SINGLE_ACCURACY and self.grid.size > _LARGE_IMAGE else float
        image, sums, worst = np.zeros(self.shape, real), np.zeros(2), 0.0
        for operator, chunk, factor in self.pieces():
            with self.watch.stage("gridding"):
                misfit, terms = weighted_misfit(
                    self.data_less_points(chunk) if against_data else np.zeros_like(chunk.data),
                    None if model is None else operator.forward(model),
                    chunk.weights,
                    factor,
                )
                if chunk.view != SINGLE_DISH:
                    sums += terms[:2]
                    worst = max(worst, float(terms[2]))
                operator.add_adjoint(misfit, image)
            del operator, chunk, misfit
        with self.watch.stage("exchange"):
            chi2, squares = map(float, self.ranks.total(sums))
            return Fit(self.ranks.total(image), chi2, (max(self.ranks.collect(worst)), squares))

    def first_psf(self, grid: Grid | None = None) -> Array:
        """That of the first plane, roughly and with no w-terms. It is on the tile, unless another grid is given."""
        own = replace(self, statistics=replace(self.statistics, kernel_of={(0, 0): (0, 0)}), accuracy=1e-2)
        return (own.by_rows.kernels(grid) if grid else own.kernels_on_tile())[0, 0]

    def kernels_on_tile(self, w_terms: bool = False) -> Kernels:
        grid, offset = self.grid.placed(self.tile.window)
        return (replace(self, ranks=ALONE) if self.divided else self).kernels(grid, w_terms, offset)

    def kernels(self, grid: Grid, w_terms: bool = False, offset: tuple[float, float] = (0.0, 0.0)) -> Kernels:
        """The point-spread functions on `grid`, one for each distinct entry of the weight matrix."""
        sums: dict[tuple[int, int], Array] = {}
        for operator, chunk, factor in replace(self.plain, stations=None).pieces():
            with self.watch.stage("gridding"):
                fourier = replace(operator.fourier, grid=grid, w_terms=w_terms, offset=offset)
                for pair in set(self.statistics.kernel_of.values()):
                    weights = chunk.coupling(*pair, fourier.real)
                    if weights is not None:
                        image = fourier.adjoint(weights[None])[0]
                        image *= factor
                        sums[pair] = sums[pair] + image if pair in sums else image
            del operator, chunk
        real = np.float32 if self.accuracy >= FINEST_SINGLE_ACCURACY else np.float64
        with self.watch.stage("exchange"):
            totals = {
                pair: self.ranks.total(sums.get(pair, np.zeros(grid.shape, real)))
                for pair in sorted(set(self.statistics.kernel_of.values()))
            }
        return {pair: totals[shared] for pair, shared in self.statistics.kernel_of.items()}
