"""From the parsed parameters of tpurify or tpolsara to a job, with the checks that involve several of them."""

import reprlib
from dataclasses import fields, replace
from itertools import cycle
from pathlib import Path

import numpy as np

from casapurify.calibration.request import Calibration
from casapurify.core.beam import Beam
from casapurify.core.doppler import Velocity
from casapurify.core.plain import plain
from casapurify.core.version import VERSION
from casapurify.errors import ParameterError
from casapurify.imaging.method import Method
from casapurify.interface.declaration import Values
from casapurify.io.observations.selection import Selection
from casapurify.jones.beams.primary_beam import TELESCOPE
from casapurify.jones.station_term import StationTerm
from casapurify.jones.supplied import is_by_station
from casapurify.model.weighting import Weighting
from casapurify.priors.prior import Prior
from casapurify.run.job import Channels, Job
from casapurify.sky.source import Source
from casapurify.steps.spectral_terms import SpectralChoice

# The randomised solver's blocks, unless the user gives their number.
_RANDOM_BLOCKS = 16
_AS_PARSED = (
    "align",
    "datacolumn",
    "phasecenter",
    "sysnoise",
    "gaintable",
    "parang",
    "imagename",
    "imsize",
    "cell",
    "stokes",
    "components",
    "sdimage",
    "pbcor",
    "pbflip",
    "pblimit",
    "psfcutoff",
    "engine",
    "errormaps",
    "overwrite",
    "restart",
    "memory",
    "ignored",
)


def job_of(values: Values, given: Values) -> Job:
    _check_extensions(values)
    _check_alignment(values)
    calibration = _calibration(values)
    method = _method(values)
    taper, beam = values["uvtaper"], values["restoringbeam"]
    is_mosaic = values["gridder"] == "mosaic"
    needs_beam = values["pbcor"] or values["sdimage"] or is_mosaic
    return Job(
        **{name: values[name] for name in _AS_PARSED},
        inputs=_inputs(values),
        outputvis=Path(values["outputvis"]) if values["outputvis"] else None,
        timebin=values["timebin"] or 0.0,
        joint="constraint" in values,
        channels=_channels(values),
        weighting=Weighting(
            scheme=values["weighting"],
            robust=values["robust"],
            taper=Beam(*taper) if taper else None,
            npixels=values["npixels"],
            noise=values["noise"],
        ),
        restoringbeam=Beam(*beam) if isinstance(beam, tuple) else beam,
        spectral=_spectral(values),
        mosaic=is_mosaic,
        masks=values["mask"],
        startmodels=values["startmodel"],
        starts_by_order=values["deconvolver"] == "mtmfs",
        pb=values["pb"] or (TELESCOPE if needs_beam else ""),
        mueller=values.get("mueller"),
        method=method,
        downweight=not method.is_the_papers if values["downweight"] is None else values["downweight"],
        calibration=calibration,
        leakage_sources=values["leakagesources"] if calibration.leakage else (),
        diagnostics=values["diagnostics"] or calibration.wanted or bool(values["align"]),
        savemodel=values["savemodel"] == "modelcolumn",
        history=_history(values["task"], given),
    )


def _check_extensions(values: Values) -> None:
    prior = values["prior"]
    if not (isinstance(prior, str) or issubclass(prior, Prior)):
        raise ParameterError(f"prior={prior!r} is not a subclass of casapurify.parts.Prior. See docs/extending.md.")
    for term in values["jones"]:
        if not issubclass(term, StationTerm):
            raise ParameterError(f"jones has {term!r}, which is not a subclass of casapurify.parts.StationTerm.")
    for component in values["components"]:
        if not isinstance(component, Source):
            raise ParameterError(
                f"components has {component!r}, which is not a casapurify.parts.Source. Give an instance of one."
            )
        if len(component.place) != 2 or not (np.isfinite(component.values).all() and component.shape.all()):
            raise ParameterError(
                f"components has {component!r}. Give a place of two finite numbers, and a shape with none that is zero."
            )


def _check_alignment(values: Values) -> None:
    if not values["align"]:
        return
    if len(values["vis"]) < 2:
        raise ParameterError("align needs two files or more. To align the bands of one, list it once for each spw.")
    if values["stokes"][0] != "I" or ("evpa" in values["align"] and not values["stokes"].startswith("IQU")):
        raise ParameterError("align needs Stokes I, and for 'evpa' Q and U too. Add them to stokes.")
    refused = {
        "a cube": values["specmode"] != "mfs",
        "niter=0": values["niter"] == 0,
        "a primary beam": values["pb"] or values["pbcor"] or values["gridder"] == "mosaic" or values["sdimage"],
    }
    for name in filter(refused.get, refused):
        raise ParameterError(f"align cannot be used with {name}. Leave out one of the two.")


def _calibration(values: Values) -> Calibration:
    selfcal, by_direction = values["selfcal"] or ("", ())
    calibration = Calibration(
        leakage=values.get("leakage", ""),
        mounts=values.get("mounts", {}),
        feed_offsets=values.get("feedoffset", {}),
        selfcal=selfcal,
        by_direction=by_direction,
        reference=values["refant"],
        interval=values["solint"],
        flux=values["totalflux"],
        terms=values["jones"],
    )
    if (values["selfcal"] or calibration.terms) and values["stokes"][0] != "I":
        name = "selfcal" if values["selfcal"] else "jones"
        raise ParameterError(f"{name} needs Stokes I to calibrate on. Add I to stokes.")
    if values["niter"] == 0 and (calibration.wanted or values["errormaps"]):
        raise ParameterError("selfcal, leakage, jones and errormaps need iterations. Leave out niter=0.")
    if calibration.wanted and is_by_station(values.get("mueller")):
        raise ParameterError(
            "selfcal, leakage and jones solve for the stations' terms, and mueller gives them as known. Use one or the "
            "other."
        )
    return calibration


def _history(task: str, given: Values) -> tuple[str, ...]:
    words = (
        f"{name}={reprlib.repr(value) if name == 'mueller' else repr(plain(value))}" for name, value in given.items()
    )
    return (f"casapurify {VERSION}: {task}", *words)


def _inputs(values: Values) -> tuple[tuple[Path, Selection], ...]:
    """Each file with its selection. A list of selections has one for each file, or else adds up."""
    files = values["vis"]
    if not files:
        raise ParameterError("vis is empty. Give a Measurement Set or a UVFITS file.")
    selections: list[dict[str, str]] = [{} for _ in files]
    for name in (entry.name for entry in fields(Selection)) if values["selectdata"] else ():
        texts = values[name] if len(files) > 1 else [",".join(values[name])]
        if len(texts) not in (0, 1, len(files)):
            raise ParameterError(
                f"{name} lists {len(texts)} selections for {len(files)} files. Give one, or one for each."
            )
        for selection, text in zip(selections, cycle(texts), strict=False):
            selection[name] = text.strip()
    return tuple((file, Selection(**selection)) for file, selection in zip(files, selections, strict=True))


def _channels(values: Values) -> Channels | None:
    if values["specmode"] == "mfs":
        return None
    start = values["start"]
    if values["nchan"] == 0 or values["width"] in (0, Velocity(0)) or (isinstance(start, int | float) and start < 0):
        raise ParameterError(
            "A cube needs nchan of -1 or above 0, a width that is not 0 and a start that is not negative."
        )
    return Channels(
        count=values["nchan"] if values["nchan"] > 0 else None,
        start=start,
        width=values["width"],
        frame=values["outframe"] if values["specmode"] == "cube" else None,
        rest=values["restfreq"],
        veltype=values["veltype"],
        linear=values["interpolation"] == "linear",
    )


def _spectral(values: Values) -> SpectralChoice:
    if values["specmode"] != "mfs":
        return SpectralChoice()
    terms = values["nterms"] or (2 if values["deconvolver"] == "mtmfs" else None)
    faraday = values.get("faraday", False)
    if terms == 1 and faraday:
        raise ParameterError("Faraday rotation needs a second spectral term. Leave out nterms=1, or faraday.")
    return SpectralChoice(
        terms=terms,
        rotating=None if faraday is None else bool(faraday),
        limits=faraday if isinstance(faraday, tuple) else None,
        frequency=values["reffreq"] or 0.0,
        depth_cube=values.get("faradaycube", False),
    )


def _method(values: Values) -> Method:
    solver = "sdmm" if values["solver"] == "auto" else values["solver"]
    method = Method(
        solver=solver,
        constraint=values.get("constraint", "none") if values["positive"] else "signed",
        blocks=values["blocks"] or (_RANDOM_BLOCKS if solver == "rpd" else 1),
        **{name: values[name] for name in ("prior", "reweights", "neighbourhood", "epsilon", "normal", "niter")},
    )
    if method.splits_data and method.normal == "lowrank":
        raise ParameterError("The low-rank form has one noise bound, so it takes neither blocks nor solver='rpd'.")
    return replace(method, points=not method.is_the_papers if values["points"] is None else values["points"])
