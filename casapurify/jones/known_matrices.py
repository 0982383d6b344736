"""Direction-dependent terms whose matrices are given: one for the whole array, or one for each station."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window
from casapurify.data.visibilities import Rows
from casapurify.errors import ParameterError
from casapurify.jones.responses import JonesPair, Mueller
from casapurify.jones.term import DirectionalTerm, Response, Varies
from casapurify.optim.operators.operator import Operator


@dataclass(frozen=True, eq=False)
class ArrayMueller(DirectionalTerm):
    """One real Mueller matrix (Stokes, Stokes, y, x) for all baselines. Its last two axes may have the length one."""

    matrix: Array
    grid: Grid

    varies_with = Varies.DIRECTION
    is_complex = False

    @property
    def is_uniform(self) -> bool:
        return self.matrix.shape[-2:] == (1, 1)

    def responses(self, rows: Rows) -> Iterator[tuple[Array | None, Response]]:
        yield None, self

    def mean_response(self, view: int) -> Response:
        return self

    def is_known_on(self, grid: Grid) -> bool:
        return self.is_uniform or grid == self.grid

    def on_pixels(self, window: Window, frequency: float | None) -> Operator:
        return Mueller(self.matrix if self.is_uniform else self.matrix[..., *window])

    def on_points(self, places: Array, frequencies: Array | None) -> Operator:
        return Mueller(self.at(places)[:, :, None, None])

    def at(self, places: Array) -> Array:
        """(Stokes, Stokes, place). A matrix that varies is not known beyond the image, and is left out there."""
        matrix = self.grid.sampled(self.matrix, places)
        if not self.is_uniform:
            matrix[..., ~self.grid.contains(places)] = np.eye(len(matrix))[..., None]
        return matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class StationMatrices(DirectionalTerm):
    """A Jones matrix for each station and time, which may vary over the image (Birdi et al. 2018, eq. 1).

    Each pair of distinct matrices costs two Fourier transforms of each plane. The matrices must be near enough to
    unitary for the PSF to stand for them.
    """

    matrices: Array  # (distinct matrix, 2, 2, y, x), or broadcastable to it
    matrix_of: Array  # (time, station), or −1 for a station that has none
    times: Array  # MJD in seconds; a row takes the nearest
    basis: Array  # as `JonesPair`'s
    station_names: list[str]
    grid: Grid

    varies_with = Varies.DIRECTION | Varies.STATION | Varies.TIME

    def responses(self, rows: Rows) -> Iterator[tuple[Array | None, Response]]:
        # Flagged rows are predicted too, for MODEL_DATA, and need not have a matrix.
        first, second = np.maximum(self._matrices_of(rows), 0).astype(np.int64)
        pairs = first * len(self.matrices) + second
        order = np.argsort(pairs, kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(pairs[order])) + 1):
            yield chosen, _Baseline(self, first[chosen[0]], second[chosen[0]])

    def mean_response(self, view: int) -> None:
        return None

    def is_known_on(self, grid: Grid) -> bool:
        return grid == self.grid

    def check_covers(self, rows: Rows) -> None:
        """Raise unless there is a matrix for the time and for both stations of each row."""
        longest_gap = np.diff(self.times).max() if len(self.times) > 1 else np.inf
        if np.abs(rows.time - self.times[self._nearest_time(rows)]).max() > longest_gap:
            raise ParameterError(
                f"mueller's times run from {self.times[0]:.0f} to {self.times[-1]:.0f}, and there are data from "
                f"{rows.time.min():.0f} to {rows.time.max():.0f}. Cover them, in the MS's units: MJD in seconds."
            )
        stations = np.array([rows.antenna1, rows.antenna2])
        if lacking := [self.station_names[index] for index in np.unique(stations[self._matrices_of(rows) < 0])]:
            raise ParameterError(
                f"mueller has no Jones matrix for {', '.join(lacking)}. Add them, or one for all the rest as '*'."
            )

    def _nearest_time(self, rows: Rows) -> Array:
        return np.searchsorted((self.times[1:] + self.times[:-1]) / 2, rows.time)

    def _matrices_of(self, rows: Rows) -> Array:
        """(2, row): the number of the matrix at each end."""
        return self.matrix_of[self._nearest_time(rows), np.array([rows.antenna1, rows.antenna2])]


@dataclass(frozen=True, eq=False)
class _Baseline:
    """The response of the rows that have these two of the term's matrices."""

    term: StationMatrices
    first: int
    second: int

    is_complex = True

    def on_pixels(self, window: Window, frequency: float | None) -> Operator:
        matrices = self.term.matrices
        if matrices.shape[-2:] != (1, 1):
            matrices = matrices[..., *window]
        return JonesPair(matrices[self.first], matrices[self.second], self.term.basis)

    def on_points(self, places: Array, frequencies: Array | None) -> Operator:
        first, second = (
            self.term.grid.sampled(self.term.matrices[number], places)[:, :, None, None].astype(np.complex64)
            for number in (self.first, self.second)
        )
        return JonesPair(first, second, self.term.basis)
