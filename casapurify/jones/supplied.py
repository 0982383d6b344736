"""From the user's `mueller` parameter to Jones terms."""

import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.data.stokes import STOKES, response
from casapurify.errors import DataError, ParameterError
from casapurify.jones.known_matrices import ArrayMueller, StationMatrices
from casapurify.jones.term import DirectionalTerm

Given = Path | Array | Mapping[str, Array]

_TIME = "time"
_OTHER_STATIONS = "*"


def is_by_station(given: Given | None) -> bool:
    return isinstance(given, Mapping) or (isinstance(given, Path) and given.suffix.lower() == ".npz")


def supplied_terms(
    given: Given | None, stokes: str, grid: Grid, correlations: set[str], stations: list[str]
) -> list[DirectionalTerm]:
    """In the chain's order: what is left to each station, and then what all baselines share."""
    if given is None:
        return []
    content = _load(given) if isinstance(given, Path) else given
    if not isinstance(content, Mapping):
        return [_array_term(content, stokes, grid, correlations)]
    term = _station_term(content, stokes, grid, correlations, stations)
    # With the stations' mean power taken out, the rest is near enough to unitary for the PSF to model it.
    uses = np.bincount(term.matrix_of[term.matrix_of >= 0], minlength=len(term.matrices))
    powers = [np.sum(np.abs(matrix) ** 2, axis=(0, 1)) / 2 for matrix in term.matrices]
    power = np.average(powers, axis=0, weights=uses).astype(np.float32)
    if not power.any():
        raise ParameterError("Every Jones matrix in mueller is zero. Check the arrays.")
    shared = ArrayMueller(np.eye(len(stokes), dtype=np.float32)[..., None, None] * power, grid)
    return [replace(term, matrices=term.matrices / np.sqrt(np.where(power > 0, power, 1))), shared]


def _array_term(matrix: Array, stokes: str, grid: Grid, correlations: set[str]) -> ArrayMueller:
    """From a Jones matrix (2, 2[, y, x]) in the feeds' basis or a Mueller matrix (4, 4[, y, x]) in IQUV."""
    if matrix.shape[:2] not in ((2, 2), (4, 4), (len(stokes),) * 2) or matrix.shape[2:] not in ((), grid.shape):
        raise ParameterError(
            f"mueller has the shape {matrix.shape}. Give (4, 4) for a Mueller matrix or (2, 2) for a Jones matrix, "
            f"alone or followed by the image's {grid.shape}."
        )
    matrix = matrix.reshape(*matrix.shape[:2], *(matrix.shape[2:] or (1, 1)))
    if len(matrix) == 2:
        to_feeds = _stokes_to_feeds(correlations)
        outer = np.einsum("ikyx,jlyx->ijklyx", matrix, matrix.conj()).reshape(4, 4, *matrix.shape[2:])
        matrix = np.einsum("sp,pqyx,qt->styx", np.linalg.inv(to_feeds), outer, to_feeds, optimize=True).real
    if np.imag(matrix).any() or not np.isfinite(matrix).all() or not matrix[0, 0].any():
        raise ParameterError("A Mueller matrix must be real and finite, in the basis I, Q, U, V, and respond to I.")
    return ArrayMueller(matrix.real[: len(stokes), : len(stokes)].astype(np.float32), grid)


def _station_term(
    table: Mapping[str, Array], stokes: str, grid: Grid, correlations: set[str], stations: list[str]
) -> StationMatrices:
    times = np.ravel(table.get(_TIME, 0.0)).real.astype(float)
    if not (len(times) and np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise ParameterError("mueller's 'time' must be a list of rising times, as MJD in seconds.")
    names = sorted(set(table) - {_TIME})
    unknown = [name for name in names if name not in (*stations, _OTHER_STATIONS)]
    if unknown or not names:
        raise ParameterError(
            f"mueller names {', '.join(unknown) or 'no station'}, and the stations are {', '.join(stations)}. "
            "Give each one's Jones matrix under its name."
        )
    matrices: list[Array] = []
    matrix_of = np.full((len(times), len(stations)), -1)
    for name in names:
        served = [station == name or (name == _OTHER_STATIONS and station not in table) for station in stations]
        if not any(served):
            continue
        for slots, matrix in _by_time(table[name], name, len(times), grid):
            # Stations with the same matrix share their Fourier transforms.
            number = next((n for n, known in enumerate(matrices) if np.array_equal(known, matrix)), len(matrices))
            if number == len(matrices):
                matrices.append(matrix)
            matrix_of[slots, served] = number
    return StationMatrices(
        matrices=np.array(np.broadcast_arrays(*matrices), np.complex64),
        matrix_of=matrix_of,
        times=times,
        basis=_stokes_to_feeds(correlations).T.reshape(4, 2, 2)[: len(stokes)],
        station_names=stations,
        grid=grid,
    )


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


def _stokes_to_feeds(correlations: set[str]) -> Array:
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
