"""Running tpurify or tpolsara, on threads or on the ranks of MPI."""

import logging
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from casapurify.interface import tclean
from casapurify.interface.declaration import Values
from casapurify.interface.imaging_job import job_of
from casapurify.interface.messages import logged_lines, logged_warnings
from casapurify.interface.progress import progress_display
from casapurify.io.log_file import write_log
from casapurify.parallel.launcher import launched_rank, launched_size, ranks_on_this_machine
from casapurify.parallel.ranks import on_all_ranks
from casapurify.parallel.threads import available_cores, machine_cores
from casapurify.parallel.workers import Workers
from casapurify.run.execution import run_job

log = logging.getLogger(__name__)


def image(values: Values, given: Values) -> dict[str, Any]:
    """`values` are the parsed parameters, and `given` are the same as the user gave them."""
    if values["ignored"]:
        log.info("These parameters of tclean have no meaning here: %s.", tclean.describe(values["ignored"]))
    job = job_of(values, given)

    def run(workers: Workers) -> dict[str, Any]:
        # BLAS's threads spin after each call, which starves the threads that do the real work.
        with progress_display(shown=workers.index == 0) as observer, threadpool_limits(1, "blas"):
            return run_job(job, given, workers, observer, logged_warnings)

    # Ranks that are not pinned to cores of their own share the machine's.
    nthreads = values["nthreads"] or min(available_cores(), max(machine_cores() // ranks_on_this_machine(), 1))
    summary = on_all_ranks(run, nthreads) if values["parallel"] and _has_ranks() else run(Workers(nthreads))

    if launched_rank() == 0 or not values["parallel"]:
        write_log(Path(summary["outputs"]["log"]), job.history, logged_lines(), goes_on=job.restart)
    return summary


def _has_ranks() -> bool:
    """tclean's scripts ask for parallel whether or not MPI is there. Under mpicasa only one rank runs the script."""
    if "casampi" in sys.modules and launched_size() > 1:
        log.warning("parallel needs plain mpirun, not mpicasa. This job runs on one rank.")
        return False
    return launched_size() > 1 or find_spec("mpi4py") is not None
