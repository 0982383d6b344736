"""From the parsed parameters of tpurify or tpolsara to a finished job."""

import logging
import reprlib
import sys
import traceback
from contextlib import nullcontext
from dataclasses import fields, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from casapurify.calibration.request import Calibration
from casapurify.core.beam import Beam
from casapurify.core.doppler import Velocity
from casapurify.core.ranks import ALONE, Ranks, launched_size, ranks_on_this_machine, world
from casapurify.core.version import VERSION
from casapurify.errors import CasapurifyError, ParameterError
from casapurify.imaging.method import Method
from casapurify.instrument.primary_beam import OWN
from casapurify.instrument.response import is_by_station
from casapurify.interface import tclean
from casapurify.interface.declaration import Values
from casapurify.interface.messages import logged_warnings
from casapurify.interface.progress import progress_display
from casapurify.io.observations.selection import Selection
from casapurify.io.output_set import OutputSet
from casapurify.likelihood.weighting import Weighting
from casapurify.parallel.threads import available_cores, machine_cores
from casapurify.run.execution import run_job
from casapurify.run.job import Channels, Job
from casapurify.run.summary import plain
from casapurify.steps.spectral_terms import SpectralChoice

log = logging.getLogger(__name__)


def image(values: Values, given: Values) -> dict[str, Any]:
    ranks = _ranks() if values["parallel"] else ALONE
    if values["ignored"]:
        log.info("These parameters of tclean have no meaning here: %s.", tclean.describe(values["ignored"]))
    try:
        job = _job(values, given)
        claim = OutputSet(job.imagename).claimed(job.overwrite or job.restart) if ranks.is_root else nullcontext()
        # BLAS's threads spin after each call, which starves the threads that do the real work.
        with claim, progress_display(ranks.is_root) as observer, threadpool_limits(1, "blas"):
            summary = run_job(job, given, ranks, observer, logged_warnings)
    except BaseException as error:
        _end_every_rank(ranks, error)
        raise
    outcome = f"{summary['stopDescription']} after {summary['iterdone']} iterations"
    log.info(
        "Wrote %s.*: %s, %.4g Jy of Stokes %s in the model, %.1f s", job.imagename,
        "nothing deconvolved, as niter=0" if job.method.niter == 0 else outcome,
        summary["flux"][job.stokes[0]], job.stokes[0], summary["seconds"]["total"],
    )  # fmt: skip
    log.info("The picture is %s", summary["outputs"]["png"])
    return summary


def _ranks() -> Ranks:
    """tclean's scripts ask for parallel whether or not MPI is there. Under mpicasa only one rank runs the script."""
    if "casampi" in sys.modules and launched_size() > 1:
        log.warning("parallel needs plain mpirun, not mpicasa. This job runs on one rank.")
        return ALONE
    return world() if launched_size() > 1 or find_spec("mpi4py") else ALONE


def _history(task: str, given: Values) -> tuple[str, ...]:
    words = (
        f"{name}={reprlib.repr(value) if name == 'mueller' else repr(plain(value))}" for name, value in given.items()
    )
    return (f"casapurify {VERSION}: {task}", *words)


def _end_every_rank(ranks: Ranks, error: BaseException) -> None:
    if ranks.size > 1:
        message = error if isinstance(error, CasapurifyError) else traceback.format_exc()
        log.error("Rank %d: %s", ranks.rank, message)
        ranks.abort()


def _job(values: Values, given: Values) -> Job:
    joint = "constraint" in values
    calibration = Calibration(
        values.get("leakage", ""),
        values.get("mounts", {}),
        values.get("feedoffset", {}),
        values["selfcal"] or "",
        values["solint"],
        values["totalflux"],
    )
    calibrating = calibration.wanted
    if calibration.selfcal and values["stokes"][0] != "I":
        raise ParameterError("selfcal needs Stokes I to calibrate on. Add I to stokes.")
    if values["niter"] == 0 and (calibrating or values["errormaps"]):
        raise ParameterError("selfcal, leakage and errormaps need iterations. Leave out niter=0.")
    if calibrating and is_by_station(values.get("mueller")):
        raise ParameterError(
            "selfcal and leakage solve for the stations' terms, and mueller gives them as known. Use one or the other."
        )
    method, taper, beam = _method(values), values["uvtaper"], values["restoringbeam"]
    # Ranks that are not pinned to cores of their own share the machine's.
    cores = min(available_cores(), max(machine_cores() // ranks_on_this_machine(), 1))
    same_name = (
        "datacolumn",
        "phasecenter",
        "sysnoise",
        "imagename",
        "imsize",
        "cell",
        "stokes",
        "pbcor",
        "pblimit",
        "psfcutoff",
        "ignored",
    )
    return Job(
        **{name: values[name] for name in (*same_name, "errormaps", "overwrite", "restart", "memory")},
        inputs=_inputs(values),
        timebin=values["timebin"] or 0.0,
        joint=joint,
        channels=_channels(values),
        weighting=Weighting(
            values["weighting"], values["robust"], Beam(*taper) if taper else None, values["npixels"], values["noise"]
        ),
        restoringbeam=Beam(*beam) if isinstance(beam, tuple) else beam,
        spectral=_spectral(values),
        mosaic=values["gridder"] == "mosaic",
        sdimage=values["sdimage"],
        masks=values["mask"],
        startmodels=values["startmodel"],
        pb=values["pb"] or (OWN if values["pbcor"] or values["sdimage"] or values["gridder"] == "mosaic" else ""),
        mueller=values.get("mueller"),
        method=method,
        downweight=not method.is_the_papers if values["downweight"] is None else values["downweight"],
        calibration=calibration,
        diagnostics=values["diagnostics"] or calibrating,
        savemodel=values["savemodel"] == "modelcolumn",
        history=_history(values["task"], given),
        nthreads=values["nthreads"] or cores,
    )


def _inputs(values: Values) -> tuple[tuple[Path, Selection], ...]:
    files, names = values["vis"], [field.name for field in fields(Selection)]
    if not files:
        raise ParameterError("vis is empty. Give a Measurement Set or a UVFITS file.")
    columns = []
    for name in names:
        given = (values[name] if len(files) > 1 else (",".join(values[name]),)) if values["selectdata"] else ()
        if len(given) not in (0, 1, len(files)):
            raise ParameterError(
                f"{name} lists {len(given)} selections for {len(files)} files. Give one, or one for each."
            )
        columns.append(given if len(given) == len(files) else (given or ("",)) * len(files))
    return tuple((file, Selection(*map(str.strip, own))) for file, *own in zip(files, *columns, strict=True))


def _channels(values: Values) -> Channels | None:
    if values["specmode"] == "mfs":
        return None
    start, frame = values["start"], values["outframe"] if values["specmode"] == "cube" else None
    if values["nchan"] == 0 or values["width"] in (0, Velocity(0)) or (isinstance(start, int | float) and start < 0):
        raise ParameterError(
            "A cube needs nchan of -1 or above 0, a width that is not 0 and a start that is not negative."
        )
    return Channels(
        values["nchan"] if values["nchan"] > 0 else None,
        start,
        values["width"],
        frame,
        values["restfreq"],
        values["veltype"],
        values["interpolation"] == "linear",
    )


def _spectral(values: Values) -> SpectralChoice:
    if values["specmode"] != "mfs":
        return SpectralChoice()
    terms, faraday = values["nterms"] or (2 if values["deconvolver"] == "mtmfs" else None), values.get("faraday", False)
    if terms == 1 and faraday:
        raise ParameterError("Faraday rotation needs a second spectral term. Leave out nterms=1, or faraday.")
    limits = faraday if isinstance(faraday, tuple) else None
    return SpectralChoice(terms, faraday and True, limits, values["reffreq"] or 0.0, values.get("faradaycube", False))


def _method(values: Values) -> Method:
    solver = "sdmm" if values["solver"] == "auto" else values["solver"]
    method = Method(
        solver=solver,
        constraint=values.get("constraint", "none") if values["positive"] else "signed",
        blocks=values["blocks"] or (16 if solver == "rpd" else 1),
        **{name: values[name] for name in ("prior", "reweights", "neighbourhood", "epsilon", "normal", "niter")},
    )
    if method.splits_data and method.normal == "lowrank":
        raise ParameterError("The low-rank form has one noise bound, so it takes neither blocks nor solver='rpd'.")
    return replace(method, points=not method.is_the_papers if values["points"] is None else values["points"])
