"""The data term: every pass over the visibilities, on this rank's chunks, summed over the ranks."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.core.ranks import ALONE, Ranks
from casapurify.core.timing import Stopwatch
from casapurify.data.stokes import Products, response
from casapurify.data.visibilities import Visibilities
from casapurify.instrument.aperture import Aperture
from casapurify.instrument.response import StationTerms
from casapurify.likelihood.data_statistics import DataStatistics
from casapurify.operators.measurement import FINEST_SINGLE_ACCURACY, Brightness, Fourier, Measurement, Mueller
from casapurify.operators.toeplitz import Kernels
from casapurify.sky.component import Component

Chunks = Callable[[], Iterable[Products]]


@dataclass(frozen=True, eq=False)
class Fit:
    """How a model fits: the residual image Φ†W(y − Φx) and χ² = ‖y − Φx‖²_W."""

    residual: Array
    chi2: float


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
    """χ²(x) = ‖y − Φx‖²_W, with the weights divided by `statistics.weight` so that the PSF peaks at one."""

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

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.statistics.weights), *self.grid.shape

    @property
    def freedom(self) -> float:
        """The degrees of freedom of χ² at the true sky."""
        return self.statistics.count - (len(self.nuisance.scores) if self.nuisance else 0)

    @property
    def w_phase(self) -> float:
        return self.grid.w_phase(self.statistics.longest[2])

    def plane(self, s: int) -> "Likelihood":
        """The data term of one Stokes parameter alone."""
        return replace(
            self, chunks=lambda: (chunk.plane(s) for chunk in self.chunks()), statistics=self.statistics.plane(s)
        )

    def cropped(self, grid: Grid) -> "Likelihood":
        """The data term of an image that is zero outside the central `grid`."""
        rows, columns = grid.window_in(self.grid)
        mueller, nuisance = self.mueller, self.nuisance
        if mueller and mueller.matrix.shape[-2:] == self.grid.shape:
            mueller = replace(mueller, matrix=mueller.matrix[..., rows, columns])
        if nuisance:
            nuisance = replace(nuisance, modes=nuisance.modes[..., rows, columns].copy())
        stations = self.stations and self.stations.cropped((rows, columns))
        return replace(self, grid=grid, mueller=mueller, stations=stations, nuisance=nuisance)

    def pieces(self) -> Iterator[tuple[Measurement, Products, float]]:
        """Each chunk with its operator and the factor that normalises its weights."""
        for chunk in self.chunks():
            if len(chunk.response):
                yield self.operator(chunk), chunk, chunk.unit / self.statistics.weight
            del chunk

    def operator(self, chunk: Products) -> Measurement:
        return Measurement(self.aperture(chunk).fourier, Brightness(chunk.response), self.mueller)

    def aperture(self, chunk: Products | Visibilities) -> Aperture:
        fourier = Fourier(self.grid, chunk.uvw, chunk.frequencies, self.accuracy, self.nthreads)
        return Aperture(fourier, self.mueller, self.stations, chunk.origins if self.stations else None)

    def predict(self, chunk: Visibilities, sky: Component, stokes: str) -> Array:
        """The sky's correlations at a chunk's samples, (correlation, row, channel)."""
        return Brightness(response(chunk.correlations, stokes)).forward(sky.visibilities(self.aperture(chunk)))

    def expected(self, chunk: Products, sky: Component) -> Array:
        """What the sky alone would make of a chunk's data."""
        return Brightness(chunk.response).forward(sky.visibilities(self.aperture(chunk)))

    def fit(self, model: Array) -> Fit:
        """One major cycle."""
        return self._pass(model, against_data=True)

    def normal(self, image: Array) -> Array:
        """Φ†WΦ image, exactly."""
        return -self._pass(image, against_data=False).residual

    def _pass(self, model: Array, against_data: bool) -> Fit:
        image, chi2 = np.zeros(self.shape), 0.0
        for operator, chunk, factor in self.pieces():
            with self.watch.stage("gridding"):
                misfit = operator.forward(model)
                np.subtract(chunk.data if against_data else 0, misfit, out=misfit)
                chi2 += factor * float(np.sum(chunk.weights * (misfit.real**2 + misfit.imag**2), dtype=float))
                misfit *= chunk.weights
                image += np.float64(factor) * operator.adjoint(misfit)
            del operator, chunk, misfit
        with self.watch.stage("exchange"):
            fit = Fit(self.ranks.total(image), float(self.ranks.total(np.array([chi2]))[0]))
        return self.nuisance.remove_from(fit, model, against_data) if self.nuisance else fit

    def kernels(self, grid: Grid, w_terms: bool = False) -> Kernels:
        """The point-spread functions on `grid`, one for each distinct entry of the weight matrix."""
        sums: dict[tuple[int, int], Array] = {}
        for operator, chunk, factor in replace(self, stations=None).pieces():
            with self.watch.stage("gridding"):
                fourier = replace(operator.fourier, grid=grid, w_terms=w_terms)
                for pair in set(self.statistics.kernel_of.values()):
                    weights = chunk.coupling(*pair, fourier.real)
                    if weights is not None:
                        image = fourier.adjoint(weights[None])[0] * factor
                        sums[pair] = sums[pair] + image if pair in sums else image
            del operator, chunk
        real = np.float32 if self.accuracy >= FINEST_SINGLE_ACCURACY else np.float64
        with self.watch.stage("exchange"):
            totals = {
                pair: self.ranks.total(sums.get(pair, np.zeros(grid.shape, real)))
                for pair in sorted(set(self.statistics.kernel_of.values()))
            }
        return {pair: totals[shared] for pair, shared in self.statistics.kernel_of.items()}


def flattened(chunks: list[Products]) -> Products:
    """Chunks with one response as a single chunk of one channel, so that they share one pass of FFTs."""
    unit = max(chunk.unit for chunk in chunks)
    uvw = [(c.uvw[:, None] * (c.frequencies / LIGHT_SPEED)[:, None]).reshape(-1, 3) for c in chunks]
    data = [c.data.reshape(len(c.data), -1, 1) for c in chunks]
    weights = [c.weights.reshape(len(c.data), -1, 1) * np.float32(c.unit / unit) for c in chunks]
    origins = [np.repeat(c.origins, len(c.frequencies), axis=0) for c in chunks if c.origins is not None]
    return Products(
        np.concatenate(uvw), np.array([LIGHT_SPEED]), chunks[0].response, np.concatenate(data, axis=1),
        np.concatenate(weights, axis=1), unit, np.concatenate(origins) if origins else None,
    )  # fmt: skip
