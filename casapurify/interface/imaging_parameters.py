"""The parameters of tpurify and tpolsara."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from casapurify.core import units
from casapurify.core.doppler import FREQUENCY_FRAMES
from casapurify.errors import ParameterError
from casapurify.interface import parsers as to
from casapurify.interface.declaration import REQUIRED, Condition, Parameter

_CUBE = Condition("specmode='cube'", lambda values: values["specmode"] != "mfs")
_CONTINUUM = Condition("specmode='mfs'", lambda values: values["specmode"] == "mfs")
_LEAKAGE = Condition("leakage", lambda values: values["leakage"])
_SELFCAL = Condition("selfcal", lambda values: values["selfcal"])
_ITERATING = Condition("niter above 0", lambda values: values["niter"] != 0)


def _flux(value: Any) -> float:
    if not 0 < (flux := units.quantity(value, units.FLUX, default="Jy")) < float("inf"):
        raise ParameterError("it must be above zero")
    return flux


def _registered(kind: str, value: Any) -> str:
    # The registries load the numerics, which can wait until the other parameters are checked.
    if str(value) == {"prior": "sara", "solver": "auto"}[kind]:
        return value
    from casapurify.optim.solvers.registry import SOLVERS
    from casapurify.priors.catalogue import PRIORS

    return to.choice(*PRIORS)(value) if kind == "prior" else to.choice("auto", *SOLVERS)(value)


def _epsilon(value: Any) -> float:
    try:
        return 1.0 if str(value).lower() == "chi2" else to.number(1e-12)(value)
    except ParameterError:
        raise ParameterError("it must be 'auto', 'chi2' or a positive number") from None


def _odd(value: Any) -> int:
    if (size := to.integer(1, 9)(value)) % 2 == 0:
        raise ParameterError("it must be odd")
    return size


def _draws(value: Any) -> int:
    if isinstance(value, bool) or str(value).lower() in ("true", "false"):
        return 16 * to.boolean(value)
    if (count := to.integer(0)(value)) == 1:
        raise ParameterError("a scatter needs two draws or more")
    return count


def _matrix(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {to.text(name): _numbers(own) for name, own in value.items()}
    return _numbers(value) if to.is_sequence(value) else to.path(value)


def _numbers(value: Any) -> Any:
    try:
        return np.array(value, complex)
    except (TypeError, ValueError):
        raise ParameterError("it must be an array of numbers or a file") from None


def _beam(value: Any) -> Any:
    return "common" if str(value).lower() == "common" else to.ellipse(value)


def _faraday(value: Any) -> bool | tuple[float, float]:
    if isinstance(value, bool) or str(value).lower() in ("true", "false", "0"):
        return to.boolean(value)
    low, high = to.pair(to.number())(value)
    if len(to.items(value)) == 1:
        low = -high
    if low >= high:
        raise ParameterError("it must be True, False, a positive RM or [least, most]")
    return low, high


def _frame(value: Any) -> str:
    return to.choice(*map(str.lower, FREQUENCY_FRAMES))("lsrk" if to.is_blank(value) else value).upper()


def _first_frequency(value: Any) -> float:
    """tclean takes a list of lines, of which the first sets the velocities."""
    return to.measure(units.FREQUENCY, "Hz")(to.items(value)[0])


def _stations(value: Any) -> str:
    names = ",".join(to.texts(value))
    return "*" if names.strip().lower() == "all" else names


def _selection(name: str, example: str) -> Parameter:
    return Parameter(
        name, "", "Union[str, List[str]]", to.texts, f"{example} A list gives one selection for each file."
    )


_DATA = (
    Parameter(
        "vis",
        REQUIRED,
        "Union[MS, File, List[MS], List[File]]",
        to.paths,
        "A Measurement Set or a UVFITS file, or a list of them.",
    ),
    Parameter("imagename", REQUIRED, "str", to.prefix, "The prefix of the outputs. Missing folders are made."),
    Parameter("selectdata", True, "bool", to.boolean, "As in tclean, False sets the selections below aside."),
    _selection("field", "Fields by number or name, as `'0~2'` or `'3C*'`. Fields that overlap make a mosaic."),
    _selection("spw", "Windows and channels, as `'0,2:5~60;70~90'` or `'*:1.40~1.42GHz'`."),
    _selection("timerange", "Times in UTC, as `'02:00:00~03:30:00'` or `'>2017/04/11/02:00:00'`."),
    _selection("uvrange", "Baseline lengths, as `'0~50klambda'` or `'>0.1Glambda'`; metres with no unit."),
    _selection("antenna", "Baselines, as `'ea01,ea02'`, `'AA&LM'` or `'!SM'`."),
    _selection("scan", "Scan numbers, as `'3,5~9'`."),
    _selection("observation", "Observation numbers."),
    _selection("intent", "Scan intents, as `'*TARGET*'`."),
    Parameter(
        "datacolumn",
        "corrected",
        "str",
        to.choice("corrected", "data", "model", corrected_data="corrected"),
        "`'corrected'`, which falls back to DATA where there is no such column, `'data'` or `'model'`.",
    ),
    Parameter(
        "timebin",
        "",
        "str",
        to.optional(to.interval),
        "Average each baseline over this time, as `'60s'`, or over each `'scan'`.",
    ),
    Parameter(
        "sysnoise",
        0.0,
        "float",
        to.number(0, 1),
        "The fraction of the Stokes I amplitude that is added in quadrature to each sigma.",
    ),
)

_IMAGE = (
    Parameter(
        "imsize",
        "auto",
        "Union[int, List[int], str]",
        to.optional(to.pair(to.integer(8)), "auto"),
        "Pixels on a side, or `[x, y]`; odd sizes too. `'auto'` covers the primary beam, or for long baselines what "
        "the shortest ones can see.",
    ),
    Parameter(
        "cell",
        "auto",
        "Union[str, List[str]]",
        to.optional(to.pair(to.measure(units.ANGLE, "arcsec")), "auto"),
        "The pixel size, as `'1.5arcsec'` or `'2uas'`, or `[x, y]`. `'auto'` is a quarter of the finest fringe.",
    ),
    Parameter(
        "phasecenter",
        "",
        "str",
        to.optional(to.direction_or_field),
        "The image's centre, as `'J2000 19h30m00 -40d00m00'` or a field number; by default the field's.",
    ),
    Parameter(
        "specmode",
        "mfs",
        "str",
        to.choice("mfs", "cube", "cubedata", cont="mfs", mvc="mfs"),
        "`'mfs'` makes one image of all the channels. `'cube'` makes [one for each](cubes.md) in `outframe`, and "
        "`'cubedata'` in the data's own frame.",
    ),
    Parameter("nchan", -1, "int", to.integer(-1), "Channels in the cube; -1 takes all.", _CUBE),
    Parameter(
        "start",
        "",
        "Union[int, str]",
        to.optional(to.channel_or_frequency),
        "The first channel, by number, as `'1.42GHz'` or as `'-20km/s'`.",
        _CUBE,
    ),
    Parameter(
        "width",
        "",
        "Union[int, str]",
        to.optional(to.channel_or_frequency),
        "The channel width, in channels, as `'2MHz'` or as `'5km/s'`.",
        _CUBE,
    ),
    Parameter(
        "outframe",
        "LSRK",
        "str",
        _frame,
        "The cube's frame of rest: `'LSRK'`, `'LSRD'`, `'BARY'`, `'GEO'`, `'TOPO'`, `'GALACTO'`, `'LGROUP'` or "
        "`'CMB'`.",
        Condition("specmode='cube'", lambda values: values["specmode"] == "cube"),
    ),
    Parameter(
        "restfreq",
        "",
        "Union[str, List[str]]",
        to.optional(_first_frequency),
        "The line's rest frequency; by default the file's.",
        _CUBE,
    ),
    Parameter(
        "veltype",
        "radio",
        "str",
        to.choice("radio", "optical", "relativistic", z="optical", beta="relativistic"),
        "`'radio'`, `'optical'` or `'relativistic'` velocities.",
        _CUBE,
    ),
    Parameter(
        "interpolation",
        "linear",
        "str",
        to.choice("linear", "nearest"),
        "`'linear'` shares each channel of the data among the cube's by their overlap; `'nearest'` gives it to one.",
        _CUBE,
    ),
    Parameter(
        "gridder",
        "",
        "str",
        to.optional(
            to.choice(
                "standard",
                "wproject",
                "widefield",
                "mosaic",
                awproject="mosaic",
                awp2="mosaic",
                awphpg="mosaic",
                mosaicft="mosaic",
            )
        ),
        "`'mosaic'` asks for a [joint mosaic](mosaics.md), which overlapping fields get anyway. tclean's others "
        "change nothing, as w-terms are always applied.",
    ),
    Parameter(
        "sdimage",
        "",
        "str",
        to.optional(to.path),
        "A single dish's image, with its beam in the header, that gives the [short "
        "spacings](mosaics.md#short-spacings).",
    ),
    Parameter(
        "deconvolver",
        "",
        "str",
        to.optional(to.choice("hogbom", "clark", "clarkstokes", "multiscale", "mem", "asp", "mtmfs")),
        "`'mtmfs'` sets `nterms` to 2 if that is left out. The sparse solve takes the place of each of tclean's.",
    ),
    Parameter(
        "nterms",
        "auto",
        "Union[int, str]",
        to.optional(to.integer(1, 5), "auto"),
        "[Spectral terms](spectra.md); 1 is a flat spectrum. A number also writes tclean's Taylor images. `'auto'` "
        "goes by the bandwidth and the signal.",
        _CONTINUUM,
    ),
    Parameter(
        "reffreq",
        "",
        "str",
        to.optional(to.measure(units.FREQUENCY, "Hz")),
        "The frequency of the images; by default the middle of the band.",
        _CONTINUUM,
    ),
    Parameter(
        "weighting",
        "natural",
        "str",
        to.choice("natural", "uniform", "briggs", "superuniform", "radial", "briggsabs", briggsbwtaper="briggs"),
        "`'natural'`, `'uniform'`, `'briggs'`, `'superuniform'`, `'radial'` or `'briggsabs'`. It shapes the PSF, the "
        "beam and "
        "the residual; the model is always fitted with natural weights.",
    ),
    Parameter(
        "robust",
        0.5,
        "float",
        to.number(-2, 2),
        "Briggs's robustness, from -2 (uniform) to 2 (natural).",
        Condition("weighting='briggs'", lambda values: values["weighting"].startswith("briggs")),
    ),
    Parameter(
        "noise",
        "1.0Jy",
        "str",
        to.measure({"Jy": 1.0, "mJy": 1e-3, "uJy": 1e-6}, "Jy"),
        "The noise of `'briggsabs'`.",
        Condition("weighting='briggsabs'", lambda values: values["weighting"] == "briggsabs"),
    ),
    Parameter(
        "npixels",
        0,
        "int",
        to.integer(0),
        "The uv cells on each side that count towards a sample's density.",
        Condition("uniform or Briggs weights", lambda values: values["weighting"] not in ("natural", "radial")),
    ),
    Parameter(
        "psfcutoff", 0.35, "float", to.number(0.01, 0.99), "The level above which the PSF is fitted for the beam."
    ),
    Parameter(
        "uvtaper",
        "",
        "Union[str, List[str]]",
        to.optional(to.taper),
        "A Gaussian taper, one width or `[major, minor, angle]`: a FWHM on the sky (`'5arcsec'`) or a HWHM in the uv "
        "plane (`'20klambda'`).",
    ),
    Parameter(
        "restoringbeam",
        "",
        "Union[str, List[str]]",
        to.optional(_beam),
        "One FWHM or `[major, minor, angle]` in place of the fitted beam, or `'common'` for a cube's widest. The "
        "residual is not rescaled.",
    ),
    Parameter(
        "mask",
        "",
        "Union[str, List[str]]",
        to.texts,
        "Where the model may be non-zero: a CASA or FITS image, a CRTF file or CRTF text, or a list of them.",
    ),
    Parameter(
        "startmodel",
        "",
        "Union[str, List[str]]",
        to.paths,
        "A CASA or FITS image to start from, on any grid, or a list of them to add up.",
    ),
    Parameter(
        "pb",
        "",
        "str",
        to.text,
        "The primary beam: the `'telescope'`'s own, `'airy'` or `'gaussian'` from the dish size (`'airy:25m'` gives "
        "it), "
        "or an image. The model is then the true sky.",
    ),
    Parameter(
        "pbcor", False, "bool", to.boolean, "Also write `image.pbcor`. Without `pb` this uses the telescope's beam."
    ),
    Parameter(
        "pblimit",
        0.2,
        "float",
        to.number(-1, 1),
        "The beam's gain below which `pb` is blank and, if the solve has a beam, nothing is imaged. A negative value "
        "does "
        "not blank the image there.",
    ),
)

_METHOD = (
    Parameter(
        "solver",
        "auto",
        "str",
        partial(_registered, "solver"),
        "`'sdmm'`, `'pd'` (primal-dual), `'rpd'` (randomised primal-dual), `'admm'` or `'dr'` (Douglas-Rachford). "
        "`'auto'` takes the fastest, SDMM.",
        _ITERATING,
    ),
    Parameter(
        "prior",
        "sara",
        "str",
        partial(_registered, "prior"),
        "`'sara'`, `'dirac'`, `'db1'` to `'db8'`, `'iuwt'`, `'iuwt-synthesis'`, `'tv'` or `'l1+tv'`.",
        _ITERATING,
    ),
    Parameter(
        "reweights",
        "auto",
        "Union[int, str]",
        to.optional(to.integer(0), "auto"),
        "Rounds of reweighting; 0 is the plain convex problem. `'auto'` goes on until the weights reach their floor.",
        _ITERATING,
    ),
    Parameter(
        "neighbourhood",
        "auto",
        "Union[int, str]",
        to.optional(_odd, "auto"),
        "The side of the patch of coefficients that sets each weight; 1 is the papers' rule. `'auto'` is 3, or 1 for "
        "a field of few beams.",
        Condition("reweighting", lambda values: values["reweights"] != 0),
    ),
    Parameter(
        "epsilon",
        "auto",
        "Union[float, str]",
        to.optional(_epsilon, "auto"),
        "The noise level. `'auto'` measures it, whatever the scale of the weights. `'chi2'` is the papers' bound, "
        "which trusts the weights; a number is that multiple of it.",
        _ITERATING,
    ),
    Parameter(
        "normal",
        "auto",
        "str",
        to.optional(to.choice("toeplitz", "lowrank"), "auto"),
        "The form of the normal operator, `'toeplitz'` or `'lowrank'`. `'auto'` chooses from the problem's shape.",
        _ITERATING,
    ),
    Parameter(
        "blocks",
        "auto",
        "Union[int, str]",
        to.optional(to.integer(1, 4096), "auto"),
        "Compact uv blocks, each with its own noise bound. `'auto'` is 1, or 16 for `'rpd'`.",
        _ITERATING,
    ),
    Parameter(
        "points",
        "auto",
        "Union[bool, str]",
        to.optional(to.boolean, "auto"),
        "Fit compact sources as [points at free positions](points.md), outside the image too; False keeps the whole "
        "sky in pixels. `'auto'` is True, unless `epsilon` or blocks ask for the papers' problem.",
        _ITERATING,
    ),
    Parameter(
        "positive",
        True,
        "bool",
        to.boolean,
        "Hold Stokes I at or above zero. Turn it off for absorption in a continuum-subtracted cube; `tpolsara` then "
        "drops I ≥ |P| too.",
        _ITERATING,
    ),
    Parameter(
        "niter",
        "auto",
        "Union[int, str]",
        to.optional(to.integer(0), "auto"),
        "A cap on the iterations of each problem; `'auto'` goes on to convergence. 0 gives the dirty image and the "
        "PSF.",
    ),
    Parameter(
        "downweight",
        "auto",
        "Union[bool, str]",
        to.optional(to.boolean, "auto"),
        "Weight down [bad samples](calibration.md#bad-samples) that nobody flagged, and "
        "[bad stations](calibration.md#bad-stations); the input is not changed. `'auto'` is as for `points`.",
        _ITERATING,
    ),
    Parameter(
        "selfcal",
        "",
        "str",
        to.optional(to.choice("p", "ap", phase="p"), "none"),
        "Solve station gains in turn with the image: `'p'` for phases, `'ap'` for amplitudes too. The input is not "
        "changed.",
    ),
    Parameter(
        "solint",
        "auto",
        "str",
        to.optional(to.interval, "auto"),
        "The gains' interval: `'scan'`, `'int'` or a time such as `'60s'`. `'auto'` is the one with the greatest "
        "evidence, from one integration to all the scans.",
        _SELFCAL,
    ),
    Parameter(
        "totalflux",
        "",
        "Union[float, str]",
        to.optional(_flux),
        "The flux in the field, in Jy or as `'600mJy'`, which the gains are scaled to. Left out, the data keep their "
        "own scale.",
        _SELFCAL,
    ),
)

_POLARIZATION = (
    Parameter(
        "constraint",
        "epigraph",
        "str",
        to.choice("epigraph", "cone", "none"),
        "How I ≥ |P| is imposed: `'epigraph'` (the paper's split), `'cone'` (the closed-form projection) or `'none'` "
        "(I ≥ 0 alone).",
        _ITERATING,
    ),
    Parameter(
        "faraday",
        "auto",
        "Union[bool, float, List[float], str]",
        to.optional(_faraday, "auto"),
        "Solve for [Faraday rotation](spectra.md#faraday-rotation): True, False, or the largest |RM| or `[least, "
        "most]` to search, in rad/m². `'auto'` does where the band can show it.",
        _CONTINUUM,
    ),
    Parameter("faradaycube", False, "bool", to.boolean, "Also write the cube in Faraday depth.", _CONTINUUM),
    Parameter(
        "leakage",
        "",
        "Union[str, List[str]]",
        _stations,
        "Stations whose D-terms are solved with the image, as `'LM,AZ,PV'` or `'all'`.",
    ),
    Parameter(
        "mounts",
        "",
        "str",
        to.by_station(to.choice("alt-az", "equatorial", "nasmyth-r", "nasmyth-l")),
        "Mounts in place of the file's, as `'LM:nasmyth-l,AZ:nasmyth-r'`; also `alt-az` and `equatorial`.",
        _LEAKAGE,
    ),
    Parameter(
        "feedoffset",
        "",
        "str",
        to.by_station(partial(units.quantity, units=units.ANGLE, default="deg")),
        "Angles added to stations' field angles, as `'SM:45deg'`.",
        _LEAKAGE,
    ),
    Parameter(
        "mueller",
        "",
        "str",
        to.optional(_matrix),
        "A known response of the array, as an array or a FITS or `.npy` file: a Mueller matrix `(4, 4)` in IQUV or a "
        "Jones matrix `(2, 2)`, each optionally followed by the axes `(y, x)`. Or a dict or `.npz` file with a Jones "
        "matrix for each station, which may [vary in time](methods.md#direction-dependent-terms).",
    ),
)

_RUN = (
    Parameter(
        "errormaps", 0, "int", _draws, "Make error maps from this many further solutions with fresh noise; True is 16."
    ),
    Parameter(
        "diagnostics",
        False,
        "bool",
        to.boolean,
        "Also draw `diagnostics.png`. It is always drawn with `leakage` or `selfcal`.",
    ),
    Parameter(
        "savemodel",
        "none",
        "str",
        to.choice("none", "modelcolumn", virtual="modelcolumn"),
        "`'modelcolumn'` writes the model's visibilities to MODEL_DATA of the selected rows and channels.",
    ),
    Parameter("overwrite", False, "bool", to.boolean, "Replace existing outputs, once the new ones are whole."),
    Parameter(
        "restart", False, "bool", to.boolean, "Go on from existing outputs or from an interrupted run's saved state."
    ),
    Parameter(
        "memory",
        "auto",
        "str",
        to.optional(to.measure(units.BYTES), "auto"),
        "The budget for visibilities on each rank, as `'2GB'`; beyond it they are read again for each pass. `'auto'` "
        "is half of the free memory.",
    ),
    Parameter(
        "nthreads",
        "auto",
        "Union[int, str]",
        to.optional(to.integer(1, 4096), "auto"),
        "Threads on each rank. `'auto'` is the cores that the process may use.",
    ),
    Parameter(
        "parallel",
        False,
        "bool",
        to.boolean,
        "Share the job among the ranks of MPI's world. The command line sets it under `mpirun`.",
    ),
)

TPURIFY = (
    *_DATA,
    Parameter(
        "stokes", "I", "str", to.stokes(("I", "Q", "U", "V", "IQ", "IU", "IV", "QU", "QV", "UV", "IQU", "QUV", "IQUV")),
        "`'I'`, `'Q'`, `'U'` or `'V'`, or several, each solved alone. Only I is held positive.",
    ),
    *_IMAGE, *_METHOD, *_RUN,
)  # fmt: skip
TPOLSARA = (
    *_DATA,
    Parameter("stokes", "IQU", "str", to.stokes(("IQU", "IQUV")), "`'IQU'` or `'IQUV'`, solved together."),
    *_IMAGE, *_METHOD, *_POLARIZATION, *_RUN,
)  # fmt: skip

FOREIGN = {parameter.name: "it belongs to tpolsara" for parameter in _POLARIZATION}
