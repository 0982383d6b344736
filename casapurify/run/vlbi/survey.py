"""What VLBI data say of their source before it is imaged."""

import logging
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from casapurify.calibration.averages import averaged_intensity
from casapurify.calibration.hand_ratios import solve_hand_ratio
from casapurify.core.units import format_angle
from casapurify.data.stream import Stream
from casapurify.imaging.choice import SPARSE_BASELINES
from casapurify.jones.chain import Chain
from casapurify.jones.schedule import Schedule
from casapurify.jones.station.hand_ratio import HandRatio
from casapurify.model.store import VisibilityStore
from casapurify.model.thermal_noise import thermal_noise
from casapurify.run.job import Job

if TYPE_CHECKING:
    from casapurify.calibration.start.closure_source import ClosureSource

log = logging.getLogger(__name__)

# The field reaches this many times as far as the source, and so many fringes further.
_MARGIN = 1.5
_MARGIN_FRINGES = 3.0
# The shortest baselines are this share of all, and widen the field to at most so many fringes.
_FEW = 0.02
_WIDEST = 100


@dataclass(frozen=True, eq=False)
class Survey:
    """`source` is what the gains start from. `width` is that of the field which holds it, for a sparse array."""

    source: "ClosureSource | None" = None
    width: float | None = None


def survey(store: VisibilityStore, job: Job, *, needs_width: bool) -> Survey:
    """From the closure quantities alone, so that neither the gains nor the user's grid have a say in it."""
    calibration = job.calibration
    needs_start = calibration.solves_gains and not (job.startmodels or job.components)
    if not (needs_start or needs_width):
        return Survey()
    # SciPy's optimisers are slow to load.
    from casapurify.calibration.start.closure_source import compact_source
    from casapurify.calibration.start.phases import are_calibrated

    noise = thermal_noise(Stream.of([]), store.corrected, signal=0.0)
    variance = max(noise.of_sample, 1.0) if noise else 1.0
    amplitudes = calibration.selfcal != "p"
    if (
        calibration.solves_gains
        and {"RR", "LL"} <= (schedule := Schedule.of(store.observation, store.corrected)).correlations
    ):
        # Stokes I closes only once the hands agree.
        ratio, _ = solve_hand_ratio(HandRatio(schedule, amplitudes=amplitudes), store.corrected, None, variance)
        store = replace(store, calibration=Chain((ratio,)))
    table, _ = averaged_intensity(store.corrected, None, variance)
    is_sparse = len(table) < SPARSE_BASELINES * table.shape[0]
    if not is_sparse and (not needs_start or are_calibrated(table)):
        return Survey()
    log.info("Looking for the source in the closure quantities")
    # SciPy has a separate BLAS, which was not yet loaded when the others were limited.
    with threadpool_limits(1, "blas"):
        source = compact_source(table, stations=len(store.observation.stations), amplitudes=amplitudes)
    is_placed = source is not None and (source.coherent or calibration.solves_gains)
    if not (source and source.fits and table.is_loose and is_placed):
        return Survey(source if needs_start else None)
    log.info("The source reaches %s from the centre", format_angle(source.reach, 2))
    # The shortest baselines may see faint emission far beyond what the closure image shows.
    shortest = float(np.quantile(np.hypot(table.u, table.v), _FEW))
    width = 2 * (_MARGIN * source.reach + _MARGIN_FRINGES * table.fringe)
    return Survey(source if needs_start else None, max(width, min(1 / shortest, _WIDEST * table.fringe)))
