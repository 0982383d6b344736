"""Choosing the minor cycle from the problem's shape."""

import logging
import math
from collections.abc import Callable, Iterator

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.data.products import Products
from casapurify.errors import ParameterError, ResourceError
from casapurify.imaging.islands.cycle import islands_unless_filled
from casapurify.imaging.method import Method, Task
from casapurify.imaging.minor_cycle import MinorCycle
from casapurify.imaging.paths.blocks import InBlocks
from casapurify.imaging.paths.few_beams import FewBeams, band_limits, has_w_terms
from casapurify.imaging.paths.penalised import Penalised
from casapurify.imaging.schedule import ISLANDS, PENALISED
from casapurify.imaging.state import Estimate
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.spectra import Spectra

log = logging.getLogger(__name__)

# Sizes of the band-limited basis of one plane: the most at which the low-rank form is the better one
# for a well-filled aperture and for a sparse one, and the most that can be factored at all.
_FILLED_BASIS = 700
_SPARSE_BASIS = 3600
_LARGEST_BASIS = 6400
# The images that the basis needs along an axis, beyond two for each fringe.
_BASIS_MARGIN = 13
# An aperture is sparse if it fills no more cells of the uv plane than this,
_SPARSE_CELLS = 400
# and has fewer baselines at a time than seven stations have. That does not depend on the grid.
SPARSE_BASELINES = 21
# The longest side of an image for which the low-rank form is chosen, and for which it can be asked for.
_LOW_RANK_SIDE = 1024
_LARGEST_LOW_RANK_SIDE = 2048
# With w-terms the factor costs a pass over the data for each basis image: at most this many samples in all.
# A pass costs as much as the second figure's samples, however few there are.
_MOST_SAMPLES_WITH_W = 1e7
_PASS_OVERHEAD = 2e4
_MOST_ROWS = 20_000


def minor_cycles(
    estimate: Estimate[VisibilityTerm], task: Task, default_variance: Callable[[], float]
) -> Iterator[MinorCycle]:
    """The one to use and, if that may give up, the one to go on with.

    `default_variance` measures the noise with the default method, for a bound that the user has left to the data.
    """
    data = estimate.data
    few_beams = has_few_beams(data, task.method, estimate.sky.spectra)
    # A field of few beams is so finely sampled that neighbours add nothing but blur.
    task = task.with_method(neighbourhood=task.method.neighbourhood or (1 if few_beams else 3))
    if few_beams:
        cycle = FewBeams(estimate, task)
        log.info("Stokes %s: low-rank normal operator of rank %d, constrained problem", task.stokes, cycle.factor.rank)
        yield cycle
    elif task.method.is_the_papers:
        epsilon = task.method.epsilon
        variance = default_variance() if epsilon is None else epsilon**2 / data.weight
        log.info("Stokes %s: Toeplitz normal operator, constrained problem on the visibilities", task.stokes)
        yield InBlocks(estimate, task, variance)
    else:
        log.info("Stokes %s: Toeplitz normal operator, penalised problem", task.stokes)
        if _suits_islands(data, task.method, estimate.sky.spectra):
            yield from islands_unless_filled(estimate, task)
            log.info("Islands do not serve for this field: iterating on all of it")
            estimate.progress.forget_weights()
            _check_memory_for_whole_field(estimate)
        yield Penalised(estimate, task)


def _suits_islands(data: VisibilityTerm, method: Method, spectra: Spectra | None) -> bool:
    """Without reweighting no part of the model is zero, and a mosaic's pointings are cut out already."""
    is_joined = data.equation.is_mosaic or data.statistics.has_single_dish
    are_passes_cheap = data.statistics.counts[0] < ISLANDS.few_measurements * data.grid.size
    smallest = ISLANDS.smallest_field / (ISLANDS.gain_with_spectra**2 if spectra or are_passes_cheap else 1)
    return data.grid.size >= smallest and method.reweights != 0 and not is_joined


def _check_memory_for_whole_field(estimate: Estimate[VisibilityTerm]) -> None:
    needed = PENALISED.bytes_per_pixel * estimate.sky.image.size
    if needed > estimate.data.workers.available_memory():
        raise ResourceError(
            f"The emission fills this field, and solving all of it needs {needed / 1e9:,.1f} GB more memory "
            "than it has taken so far. Use a smaller imsize, a mask, or fewer Stokes parameters."
        )


def has_few_beams(data: VisibilityTerm, method: Method, spectra: Spectra | None) -> bool:
    """Whether the data hold so few independent measurements of the field that Φ†WΦ is best factored."""
    grid, statistics = data.emitting, data.statistics
    if data.equation.has_views(spectra is not None):
        if method.normal == "lowrank" or method.is_the_papers:
            raise ParameterError(
                "Spectra, Faraday rotation, mosaics, mixed beams and sdimage need the default method. Leave out "
                "normal='lowrank', epsilon, blocks and solver='rpd'."
            )
        return False
    axes = zip(grid.shape, (grid.dy, grid.dx), band_limits(data), strict=True)
    basis = int(math.prod(min(size, 2 * size * step * limit + _BASIS_MARGIN) for size, step, limit in axes))
    if method.normal == "lowrank":
        _check_low_rank_is_possible(data, basis)
        return True
    if method.normal or method.splits_data or data.equation.differs_by_row:
        return False
    if basis > _SPARSE_BASIS or max(data.grid.shape) > _LOW_RANK_SIDE:
        return False
    samples_with_w = basis * data.stokes_planes * (statistics.count + _PASS_OVERHEAD)
    if has_w_terms(data) and samples_with_w > _MOST_SAMPLES_WITH_W:
        return False
    return basis <= _FILLED_BASIS or (
        _baselines_at_a_time(data) < SPARSE_BASELINES and _occupied_cells(data) <= _SPARSE_CELLS
    )


def _check_low_rank_is_possible(data: VisibilityTerm, basis: int) -> None:
    if basis > _LARGEST_BASIS or max(data.grid.shape) > _LARGEST_LOW_RANK_SIDE:
        raise ParameterError(
            f"normal='lowrank' would need about {basis} basis images for this field, and at most {_LARGEST_BASIS} "
            "can be factored. Use normal='auto' or a smaller field."
        )
    if data.equation.differs_by_row:
        raise ParameterError("normal='lowrank' cannot take a Jones matrix for each station. Use normal='auto'.")


def _baselines_at_a_time(data: VisibilityTerm) -> float:
    """On average. Large data are judged by the first rows of each chunk."""
    origins = np.unique(
        np.concatenate(data.samples.collect(lambda chunk: chunk.rows(slice(_MOST_ROWS)).origins)), axis=0
    )
    return len(origins) / len(np.unique(origins[:, 0]))


def _occupied_cells(data: VisibilityTerm) -> int:
    """Cells of the uv plane, each one over the field wide, that hold data. There are a few measurements to each."""
    grid = data.emitting
    field_of_view = np.array([grid.nx * grid.dx, grid.ny * grid.dy])

    def cells(chunk: Products) -> Array:
        # A sample and its mirror image measure the same thing.
        folded = chunk.uvw[:, :2] * np.where(chunk.uvw[:, 1:2] < 0, -field_of_view, field_of_view)
        band_edges = np.array([chunk.frequencies.min(), chunk.frequencies.max()])
        return np.unique(np.rint(folded * band_edges[:, None, None] / LIGHT_SPEED) @ [1, 1j])

    return len(np.unique(np.concatenate(data.samples.collect(cells))))
