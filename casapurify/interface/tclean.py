"""tclean's parameters that the tasks lack: those without meaning here, and those that are refused."""

from collections.abc import Callable, Mapping
from typing import Any

from casapurify.errors import ParameterError
from casapurify.interface.parsers import is_blank

WITHOUT_MEANING = {
    "the data set the depth, and the solve runs until it converges": (
        "gain threshold nsigma cycleniter cyclefactor minpsffraction maxpsffraction nmajor fastnoise"
    ),
    "the prior spans all scales": "scales smallscalebias fusedthreshold largestscale",
    "emission is detected as the solve goes, within any mask and pblimit": (
        "usemask pbmask sidelobethreshold noisethreshold lownoisethreshold negativethreshold smoothfactor minbeamfrac "
        "cutthreshold growiterations dogrowprune minpercentchange"
    ),
    "nothing is asked for during the run": "interactive",
    "w-terms are always applied exactly, and beams in the image": (
        "facets wprojplanes aterm psterm wbawp conjbeams cfcache computepastep rotatepastep pointingoffsetsigdev "
        "psfphasecenter"
    ),
    "each channel is weighted alone, with all its pointings together": "perchanweightdensity mosweight",
    "the PSF, the residual and the restored image are always made": "calcres calcpsf restoration",
    "the log and the summary are always whole": "verbose fullsummary",
}
IGNORED = {name: instead for instead, names in WITHOUT_MEANING.items() for name in names.split()}
# For each, a test for tclean's default, which is accepted, and what to do instead of any other value.
REFUSED: dict[str, tuple[Callable[[Any], bool], str]] = {
    "outlierfile": (is_blank, "bright sources outside the image are found and fitted as points, so leave it out"),
    "vptable": (is_blank, "give the beam with pb, as a model's name or an image"),
    "usepointing": (lambda value: not value, "the POINTING table is not read; each field's direction is its pointing"),
    "projection": (lambda value: str(value).upper() == "SIN", "images are in SIN; convert them with CASA's imregrid"),
    "normtype": (
        lambda value: str(value).lower() == "flatnoise",
        "image has flat noise; pbcor=True writes the flat sky",
    ),
}
NAMES = (*IGNORED, *REFUSED)
# These two mark a call as tclean's too, and some of their values are honoured.
_CLEAN_VALUES = {
    "deconvolver": (("hogbom", "clark", "clarkstokes", "multiscale", "mem", "asp"), "the sparse solve takes its place"),
    "gridder": (("standard", "wproject", "widefield"), "w-terms are always applied exactly"),
}


def adapt(keywords: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
    """The call in the task's parameters, and what is done instead of each one that has no meaning.

    A call with any parameter that only CLEAN has was written for tclean, and gets its `niter` and its `restart`.
    """
    given = {name: value for name, value in keywords.items() if value is not None}
    refusals = [
        f"{name}={given[name]!r} is not possible: {way_out}."
        for name, (is_default, way_out) in REFUSED.items()
        if name in given and not is_default(given[name])
    ]
    if refusals:
        raise ParameterError("\n".join(refusals))
    adapted = {name: value for name, value in keywords.items() if name not in NAMES}
    ignored = {name: IGNORED[name] for name in given if name in IGNORED}
    for name, (values, instead) in _CLEAN_VALUES.items():
        if str(given.get(name)).lower() in values:
            ignored[name] = instead
    if str(given.get("savemodel")).lower() == "virtual":
        ignored["savemodel"] = "the model is written to MODEL_DATA, which CASA reads in the same way"
    written_for_tclean = ignored.keys() - {"savemodel"} or given.get("deconvolver")
    if written_for_tclean:
        if str(given.get("niter", 0)).strip() not in ("0", "auto", ""):
            adapted["niter"] = "auto"
            ignored["niter"] = "it counts CLEAN's components; the solve runs until it converges"
        if "restart" not in given and not given.get("overwrite"):
            adapted["restart"] = True
    return adapted, ignored


def describe(ignored: Mapping[str, str]) -> str:
    groups: dict[str, list[str]] = {}
    for name, instead in ignored.items():
        groups.setdefault(instead, []).append(name)
    return "; ".join(f"{', '.join(names)} ({instead})" for instead, names in groups.items())
