"""The parameters of the sky model and of the solver that fits it."""

from typing import Any

from casapurify.errors import ParameterError
from casapurify.interface import parsers as to
from casapurify.interface.declaration import Condition, Group, Parameter
from casapurify.interface.parameters.conditions import CONTINUUM, ITERATING


def _solver(value: Any) -> str:
    if str(value) == "auto":
        return "auto"
    # The registry loads the numerics, which can wait until the other parameters are checked.
    from casapurify.optim.solvers.registry import SOLVERS

    return to.choice("auto", *SOLVERS)(value)


def _prior(value: Any) -> str | type:
    """The name of a built-in prior, or the user's class."""
    if not isinstance(value, str) or ":" in value:
        return to.python_class(value)
    if value == "sara":
        return "sara"
    # As for the solvers, the default needs no registry.
    from casapurify.priors.catalogue import PRIORS

    return to.choice(*PRIORS)(value)


def _epsilon(value: Any) -> float:
    try:
        return 1.0 if str(value).lower() == "chi2" else to.number(1e-12)(value)
    except ParameterError:
        raise ParameterError("it must be 'auto', 'chi2' or a positive number") from None


def _odd(value: Any) -> int:
    size = to.integer(1, 9)(value)
    if size % 2 == 0:
        raise ParameterError("it must be odd")
    return size


def _faraday(value: Any) -> bool | tuple[float, float]:
    """Whether to fit a rotation measure, or the range to search for it."""
    if str(value).lower() in ("true", "false", "0"):
        return to.boolean(value)
    low, high = to.pair(to.number())(value)
    if len(to.items(value)) == 1:
        low = -high
    if low >= high:
        raise ParameterError("it must be True, False, a positive RM or [least, most]")
    return low, high


SKY_MODEL = Group(
    "Sky model",
    (
        Parameter(
            "mask",
            default="",
            dtype="Union[str, List[str]]",
            parse=to.texts,
            doc="Where the model may be non-zero. Give a CASA or FITS image, a CRTF file or CRTF text, or a list of "
            "them.",
        ),
        Parameter(
            "startmodel",
            default="",
            dtype="Union[File, Directory, List[File], List[Directory]]",
            parse=to.paths,
            doc="A CASA or FITS image to start from, on any grid. It may also be a sky model of WSClean's or DP3's, or "
            "a DIFMAP `.mod` file. The models of a list are added up or, with `deconvolver='mtmfs'`, are the Taylor "
            "terms in their order.",
        ),
        Parameter(
            "positive",
            default=True,
            dtype="bool",
            parse=to.boolean,
            doc="Keep Stokes I at or above zero. Turn it off for absorption in a continuum-subtracted cube; "
            "`tpolsara` then drops I ≥ |P| too.",
            needs=ITERATING,
        ),
        Parameter(
            "points",
            default="auto",
            dtype="Union[bool, str]",
            parse=to.optional(to.boolean, "auto"),
            doc="Fit compact sources as points, off the pixel grid. Bright ones outside the image are fitted too. "
            "False keeps the whole sky in pixels. `'auto'` is True, unless `epsilon` is set or there are several "
            "`blocks`. See [docs/points.md](points.md).",
            needs=ITERATING,
        ),
        Parameter(
            "components",
            default=[],
            dtype="Union[str, List[str]]",
            parse=to.python_objects,
            doc="Sky components of your own, to fit beside the pixels. Give a list of instances of "
            "`casapurify.parts.Source`, or of their names as `'package.module:name'`. See "
            "[docs/extending.md](extending.md).",
        ),
    ),
)

DECONVOLUTION = Group(
    "Deconvolution",
    (
        Parameter(
            "niter",
            default="auto",
            dtype="Union[int, str]",
            parse=to.optional(to.integer(0), "auto"),
            doc="A cap on iterations; 0 makes the dirty image and the PSF. These are the solver's iterations for each "
            "channel, not CLEAN components. `'auto'` goes on until the solver converges.",
        ),
        Parameter(
            "prior",
            default="sara",
            dtype="str",
            parse=_prior,
            doc="What the sky is assumed to be sparse in. It is `'sara'` (pixels and eight wavelet bases), `'dirac'` "
            "(pixels), `'db1'` to `'db8'` (one Daubechies basis), `'iuwt'` or `'iuwt-synthesis'` (starlets), "
            "`'tv'` (gradients) or `'l1+tv'`. It may also be a subclass of `casapurify.parts.Prior`, or its name "
            "as `'package.module:name'`; see [docs/extending.md](extending.md).",
            needs=ITERATING,
        ),
        Parameter(
            "reweights",
            default="auto",
            dtype="Union[int, str]",
            parse=to.optional(to.integer(0), "auto"),
            doc="Rounds of reweighting. Each lowers the prior's penalty on the coefficients that are already large, "
            "so that bright emission keeps its flux. 0 solves the plain convex problem. `'auto'` goes on until "
            "the weights reach their floor.",
            needs=ITERATING,
        ),
        Parameter(
            "neighbourhood",
            default="auto",
            dtype="Union[int, str]",
            parse=to.optional(_odd, "auto"),
            doc="The width of the patch that sets each weight in reweighting. It counts coefficients, and is odd. "
            "With 1, each weight depends on its coefficient alone, as in the SARA papers. `'auto'` is 3, or 1 for "
            "a field only a few beams across.",
            needs=Condition("reweighting", lambda values: values["reweights"] != 0),
        ),
        Parameter(
            "epsilon",
            default="auto",
            dtype="Union[float, str]",
            parse=to.optional(_epsilon, "auto"),
            doc="How closely the model must fit the data. `'auto'` measures the noise from the data, so the scale of "
            "the weights does not matter. `'chi2'` trusts the weights, and uses the SARA papers' bound on χ². A "
            "number is that multiple of their bound on the norm of the residual.",
            needs=ITERATING,
        ),
        Parameter(
            "solver",
            default="auto",
            dtype="str",
            parse=_solver,
            doc="The optimization algorithm. It is `'sdmm'`, `'pd'` (primal-dual), `'rpd'` (randomised primal-dual), "
            "`'admm'` or `'dr'` (Douglas-Rachford). `'auto'` takes the fastest, SDMM.",
            needs=ITERATING,
        ),
        Parameter(
            "normal",
            default="auto",
            dtype="str",
            parse=to.optional(to.choice("toeplitz", "lowrank"), "auto"),
            doc="How the solver convolves with the PSF. `'toeplitz'` uses FFTs, and `'lowrank'` uses a few "
            "eigenvectors of the convolution, which suits sparse uv coverage. `'auto'` chooses from the size of "
            "the problem.",
            needs=ITERATING,
        ),
        Parameter(
            "blocks",
            default="auto",
            dtype="Union[int, str]",
            parse=to.optional(to.integer(1, 4096), "auto"),
            doc="The number of blocks that the uv plane is split into. The residual of each must meet a noise bound "
            "of its own. `'auto'` is 1, or 16 with `solver='rpd'`.",
            needs=ITERATING,
        ),
        Parameter(
            "deconvolver",
            default="",
            dtype="str",
            parse=to.optional(to.choice("hogbom", "clark", "clarkstokes", "multiscale", "mem", "asp", "mtmfs")),
            doc="Accepted for the sake of tclean's scripts. `'mtmfs'` sets `nterms` to 2 if that is left out. "
            "Whatever the value, the sparse solver takes the place of CLEAN.",
        ),
    ),
)

POLARIZATION = Group(
    "Polarization",
    (
        Parameter(
            "constraint",
            default="epigraph",
            dtype="str",
            parse=to.choice("epigraph", "cone", "none"),
            doc="How I ≥ |P| is imposed. `'epigraph'` splits it as the Polarized SARA paper does, `'cone'` projects "
            "onto it in closed form, and `'none'` imposes only I ≥ 0.",
            needs=ITERATING,
        ),
        Parameter(
            "faraday",
            default="auto",
            dtype="Union[bool, float, List[float], str]",
            parse=to.optional(_faraday, "auto"),
            doc="Fit a rotation measure to each pixel and point. Give True, False, the largest |RM| to search, or "
            "`[least, most]`, in rad/m². `'auto'` fits one if the band is wide enough to show it. See "
            "[docs/spectra.md](spectra.md).",
            needs=CONTINUUM,
        ),
        Parameter(
            "faradaycube",
            default=False,
            dtype="bool",
            parse=to.boolean,
            doc="Also write the cube in Faraday depth.",
            needs=CONTINUUM,
        ),
    ),
)
