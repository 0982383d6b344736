"""The known response that the user supplies: one Mueller or Jones matrix for the array, or one for each station."""

import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.data.stokes import STOKES, response
from casapurify.errors import DataError, ParameterError
from casapurify.model.jones import JonesFourier
from casapurify.model.measurement import Fourier, Mueller

Given = Path | Array | Mapping[str, Array]

_TIME, _OTHERS = "time", "*"


@dataclass(frozen=True, eq=False)
class StationTerms:
    """`term_of` (time, station) indexes `matrices` (term, 2, 2, y, x), and is −1 for a station without one."""

    matrices: Array
    term_of: Array
    times: Array
    basis: Array
    names: list[str]

    def behind(self, fourier: Fourier, origins: Array, strict: bool = True) -> Fourier:
        return JonesFourier(
            fourier.grid, fourier.uvw, fourier.frequencies, fourier.accuracy, fourier.nthreads,
            matrices=self.matrices, ends=self.ends(origins, strict), basis=self.basis,
        )  # fmt: skip

    def ends(self, origins: Array, strict: bool) -> Array:
        """The terms (row, 2) of rows with these `Visibilities.origins`. Flagged rows need not be `strict`ly covered."""
        time, stations = origins[:, 0], origins[:, 1:].astype(np.intp)
        nearest = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, time)
        gap = np.diff(self.times).max() if len(self.times) > 1 else np.inf
        if strict and np.abs(time - self.times[nearest]).max() > gap:
            raise ParameterError(
                f"mueller's times run from {self.times[0]:.0f} to {self.times[-1]:.0f}, and there are data from "
                f"{time.min():.0f} to {time.max():.0f}. Cover them, in the MS's units: MJD in seconds."
            )
        ends = self.term_of[nearest[:, None], stations]
        if strict and (lacking := [self.names[index] for index in np.unique(stations[ends < 0])]):
            raise ParameterError(
                f"mueller has no Jones matrix for {', '.join(lacking)}. Add them, or one for all the rest as '*'."
            )
        return np.maximum(ends, 0)


def is_by_station(given: Given | None) -> bool:
    return isinstance(given, Mapping) or (isinstance(given, Path) and given.suffix.lower() == ".npz")


def known_response(
    given: Given | None, stokes: str, grid: Grid, correlations: set[str], stations: list[str]
) -> tuple[Mueller | None, StationTerms | None]:
    """What all baselines share, and what is left to each station."""
    if given is None:
        return None, None
    content = _load(given) if isinstance(given, Path) else given
    if not isinstance(content, Mapping):
        return _array_term(content, stokes, grid, correlations), None
    terms = _station_terms(content, stokes, grid, correlations, stations)
    # With the stations' mean power taken out, the rest is near enough to unitary for the PSF to model it.
    uses = np.bincount(terms.term_of[terms.term_of >= 0], minlength=len(terms.matrices))
    power = np.average([np.sum(np.abs(own) ** 2, axis=(0, 1)) / 2 for own in terms.matrices], 0, uses)
    if not power.any():
        raise ParameterError("Every Jones matrix in mueller is zero. Check the arrays.")
    power = power.astype(np.float32)
    shared = Mueller(np.eye(len(stokes), dtype=np.float32)[..., None, None] * power)
    return shared, replace(terms, matrices=terms.matrices / np.sqrt(np.where(power > 0, power, 1)))


def _array_term(matrix: Array, stokes: str, grid: Grid, correlations: set[str]) -> Mueller:
    """From a Jones matrix (2, 2[, y, x]) in the feeds' basis or a Mueller matrix (4, 4[, y, x]) in IQUV."""
    if matrix.shape[:2] not in ((2, 2), (4, 4), (len(stokes),) * 2) or matrix.shape[2:] not in ((), grid.shape):
        raise ParameterError(
            f"mueller has the shape {matrix.shape}. Give (4, 4) for a Mueller matrix or (2, 2) for a Jones matrix, "
            f"alone or followed by the image's {grid.shape}."
        )
    matrix = matrix.reshape(*matrix.shape[:2], *(matrix.shape[2:] or (1, 1)))
    if len(matrix) == 2:
        brightness = _brightness(correlations)
        outer = np.einsum("ikyx,jlyx->ijklyx", matrix, matrix.conj()).reshape(4, 4, *matrix.shape[2:])
        matrix = np.einsum("sp,pqyx,qt->styx", np.linalg.inv(brightness), outer, brightness, optimize=True).real
    if np.iscomplexobj(matrix) and matrix.imag.any() or not np.isfinite(matrix).all() or not matrix[0, 0].any():
        raise ParameterError("A Mueller matrix must be real and finite, in the basis I, Q, U, V, and respond to I.")
    return Mueller(matrix.real[: len(stokes), : len(stokes)].astype(np.float32))


def _station_terms(
    table: Mapping[str, Array], stokes: str, grid: Grid, correlations: set[str], stations: list[str]
) -> StationTerms:
    times = np.ravel(table.get(_TIME, 0.0)).real.astype(float)
    if not (len(times) and np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise ParameterError("mueller's 'time' must be a list of rising times, as MJD in seconds.")
    if (unknown := set(table) - {*stations, _TIME, _OTHERS}) or set(table) <= {_TIME}:
        raise ParameterError(
            f"mueller names {', '.join(sorted(unknown)) or 'no station'}, and the stations are {', '.join(stations)}. "
            "Give each one's Jones matrix under its name."
        )
    matrices: list[Array] = []
    term_of = np.full((len(times), len(stations)), -1)
    for name in sorted(set(table) - {_TIME}):
        served = [own == name or (name == _OTHERS and own not in table) for own in stations]
        for slots, matrix in _by_time(table[name], name, len(times), grid) if any(served) else ():
            # Stations with one matrix share their Fourier transforms.
            index = next((k for k, own in enumerate(matrices) if np.array_equal(own, matrix)), len(matrices))
            matrices[index : index + 1] = [matrix]
            term_of[slots, served] = index
    basis = _brightness(correlations).T.reshape(4, 2, 2)[: len(stokes)]
    return StationTerms(np.array(np.broadcast_arrays(*matrices), np.complex64), term_of, times, basis, stations)


def _by_time(given: Array, name: str, count: int, grid: Grid) -> list[tuple[int | slice, Array]]:
    """The matrices (2, 2, y, x) of one entry, each with the time slots that it holds for."""
    allowed = [(*lead, 2, 2, *image) for lead in ((), (count,)) for image in ((), grid.shape)]
    if given.shape not in allowed or not np.isfinite(given).all():
        raise ParameterError(
            f"mueller's entry {name!r} has the shape {given.shape}. Give finite numbers of the shape (2, 2), "
            f"optionally followed by the image's {grid.shape} and preceded by an axis as long as the entry 'time'."
        )
    matrices = given if given.ndim > 3 else given[..., None, None]
    return list(enumerate(matrices)) if matrices.ndim == 5 else [(slice(None), matrices)]


def _brightness(correlations: set[str]) -> Array:
    """(correlation, Stokes) for the data's feeds, in the order of a flattened 2 × 2 matrix."""
    feeds = [hands for hands in ("RL", "XY") if {2 * hands[0], 2 * hands[1]} & correlations]
    if len(feeds) != 1:
        raise ParameterError("A Jones matrix needs data with one kind of feed. Give a Mueller matrix.")
    return response(tuple(a + b for a in feeds[0] for b in feeds[0]), STOKES)


def _load(path: Path) -> Array | dict[str, Array]:
    try:
        if is_by_station(path):
            with zipfile.ZipFile(path), np.load(path) as archive:
                return {name: np.asarray(archive[name], complex) for name in archive.files}
        if path.suffix.lower() == ".npy":
            return np.asarray(np.load(path), complex)
        from astropy.io import fits

        return np.array(fits.getdata(path), complex)
    except (OSError, ValueError, TypeError, IndexError, EOFError, zipfile.BadZipFile) as error:
        raise DataError(f"Cannot read the mueller file {path} as FITS, .npy or .npz: {error}") from error
