"""Whether a job is solved on averaged samples."""

import logging
from dataclasses import replace

import numpy as np

from casapurify.core.grid import Grid
from casapurify.data.averaging import Averaging
from casapurify.io.images.beam_cubes import is_beam_pattern
from casapurify.model.store import PRODUCT_BYTES, Averaged, VisibilityStore
from casapurify.run.job import Job

log = logging.getLogger(__name__)

# Averaging costs a few readings and predictions of every sample. It pays from this many rows × channels on, if it
# leaves a third of them, and if passes are dear: for data that are streamed, or that span a wide band.
_FEWEST_SAMPLES = 2e6
_LEAST_REDUCTION = 3.0
# More products than this are kept only once it is known that their averages will not serve.
_MOST_KEPT_AT_ONCE = 2e7


def may_average(job: Job, samples: int) -> bool:
    """Jones terms that vary in time are solved and applied sample by sample, and a bound on χ² counts every sample."""
    needs_every_sample = job.calibration.wanted or job.mueller is not None or job.method.is_the_papers
    needs_every_sample |= is_beam_pattern(job.pb)
    is_one_solve = job.deconvolves and not job.channels and len(job.groups) == 1
    return samples >= _FEWEST_SAMPLES and is_one_solve and not needs_every_sample


def waits_for_averaging(job: Job, samples: int) -> bool:
    """Whether the data are only streamed at first, although they may fit the budget."""
    return may_average(job, samples) and samples * len(job.stokes) > _MOST_KEPT_AT_ONCE


def averaged_store(store: VisibilityStore, job: Job, grid: Grid, budget: float) -> VisibilityStore | None:
    """None if that would not pay, or if the averages would not fit the `budget` of a process."""
    statistics, holders = store.statistics, store.correlations.holders
    if store.kept_bytes and not statistics.is_wide_band:
        return None
    limits = job.spectral.limits
    averaging = Averaging.of(
        statistics,
        radius=grid.half_width,
        polarized=job.is_polarized,
        depth=max(map(abs, limits)) if limits else None,
    )
    first = next(iter(store.samples), None)
    reduction = min(holders.gather(averaging.reduction(first) if first else np.inf))
    most_bytes = budget * holders.processes
    if reduction < _LEAST_REDUCTION or statistics.count / 2 / reduction * PRODUCT_BYTES > most_bytes:
        return None
    averaged = replace(store, averaged=Averaged(averaging, statistics.count))
    count = averaged.statistics.count
    # The estimate is wrong where there are gaps between the integrations.
    if statistics.count < (_LEAST_REDUCTION - 1) * count or count / 2 * PRODUCT_BYTES > most_bytes:
        return None
    log.info("The sky is solved on %s averages, which are corrected from every sample", f"{count / 2:,.0f}")
    return averaged
