"""The parameters that define the image: its pixels, its channels, its weighting and its primary beam."""

from typing import Any

from casapurify.core import units
from casapurify.core.doppler import FREQUENCY_FRAMES
from casapurify.interface import parsers as to
from casapurify.interface.declaration import IMAGE_PATH, Condition, Group, Parameter
from casapurify.interface.parameters.conditions import CONTINUUM

_CUBE = Condition("specmode='cube'", lambda values: values["specmode"] != "mfs")
_GRIDDERS = ("standard", "wproject", "widefield", "mosaic")
_MOSAIC_ALIASES = dict.fromkeys(("awproject", "awp2", "awphpg", "mosaicft"), "mosaic")


def _restoring_beam(value: Any) -> str | tuple[float, float, float]:
    return "common" if str(value).lower() == "common" else to.ellipse(value)


def _frame(value: Any) -> str:
    if to.is_blank(value):
        return "LSRK"
    return to.choice(*map(str.lower, FREQUENCY_FRAMES))(value).upper()


def _first_frequency(value: Any) -> float:
    """tclean takes a list of lines, of which the first sets the velocities."""
    return to.measure(units.FREQUENCY, "Hz")(to.items(value)[0])


SEPARATE_STOKES = Parameter(
    "stokes",
    default="I",
    dtype="str",
    parse=to.stokes(("I", "Q", "U", "V", "IQ", "IU", "IV", "QU", "QV", "UV", "IQU", "QUV", "IQUV")),
    doc="`'I'`, `'Q'`, `'U'` or `'V'`, or several, each solved alone. Only I is kept positive.",
)
JOINT_STOKES = Parameter(
    "stokes",
    default="IQU",
    dtype="str",
    parse=to.stokes(("IQU", "IQUV")),
    doc="`'IQU'` or `'IQUV'`, solved together.",
)
_PIXELS = (
    Parameter(
        "imsize",
        default="auto",
        dtype="Union[int, List[int], str]",
        parse=to.optional(to.pair(to.integer(8)), "auto"),
        doc="The number of pixels on a side, or `[x, y]`. Odd sizes are allowed. `'auto'` covers the primary beam "
        "or, in VLBI, the source; see [docs/vlbi.md](vlbi.md#the-field).",
    ),
    Parameter(
        "cell",
        default="auto",
        dtype="Union[str, List[str]]",
        parse=to.optional(to.pair(to.measure(units.ANGLE, "arcsec")), "auto"),
        doc="The pixel size, as `'1.5arcsec'` or `[x, y]`. Units go down to `uas`. `'auto'` is a quarter of the "
        "fringe spacing of the longest baseline, and finer for a sparse VLBI array.",
    ),
    Parameter(
        "phasecenter",
        default="",
        dtype="str",
        parse=to.optional(to.direction_or_field),
        doc="The image's centre, as a direction or a field number. An example is `'J2000 19h30m00 -40d00m00'`. "
        "The default is the field's phase centre.",
    ),
)


def image_group(stokes: Parameter) -> Group:
    """The two tasks differ in the Stokes parameters that they take."""
    return Group("Image", (*_PIXELS, stokes))


SPECTRAL_AXIS = Group(
    "Spectral axis",
    (
        Parameter(
            "specmode",
            default="mfs",
            dtype="str",
            parse=to.choice("mfs", "cube", "cubedata", cont="mfs", mvc="mfs"),
            doc="`'mfs'` for continuum, or `'cube'` or `'cubedata'`. `'mfs'` makes one image from all the channels. "
            "`'cube'` makes one for each channel, in `outframe`, and `'cubedata'` does so in the frame of the "
            "data. See [docs/cubes.md](cubes.md).",
        ),
        Parameter(
            "nterms",
            default="auto",
            dtype="Union[int, str]",
            parse=to.optional(to.integer(1, 5), "auto"),
            doc="The number of terms in each pixel's spectrum. 1 is a flat spectrum. A number also writes tclean's "
            "Taylor images. `'auto'` chooses from the bandwidth and the signal-to-noise ratio. See "
            "[docs/spectra.md](spectra.md).",
            needs=CONTINUUM,
        ),
        Parameter(
            "reffreq",
            default="",
            dtype="str",
            parse=to.optional(to.measure(units.FREQUENCY, "Hz")),
            doc="The reference frequency of the images. The default is the middle of the band.",
            needs=CONTINUUM,
        ),
        Parameter(
            "nchan",
            default=-1,
            dtype="int",
            parse=to.integer(-1),
            doc="Channels in the cube; -1 takes all. A cube can have up to a million.",
            needs=_CUBE,
        ),
        Parameter(
            "start",
            default="",
            dtype="Union[int, str]",
            parse=to.optional(to.channel_or_frequency),
            doc="The first channel, by number, as `'1.42GHz'` or as `'-20km/s'`.",
            needs=_CUBE,
        ),
        Parameter(
            "width",
            default="",
            dtype="Union[int, str]",
            parse=to.optional(to.channel_or_frequency),
            doc="The channel width, in channels, as `'2MHz'` or as `'5km/s'`.",
            needs=_CUBE,
        ),
        Parameter(
            "outframe",
            default="LSRK",
            dtype="str",
            parse=_frame,
            doc="The cube's frame of rest. It is `'LSRK'`, `'LSRD'`, `'BARY'`, `'GEO'`, `'TOPO'`, `'GALACTO'`, "
            "`'LGROUP'` or `'CMB'`.",
            needs=Condition("specmode='cube'", lambda values: values["specmode"] == "cube"),
        ),
        Parameter(
            "restfreq",
            default="",
            dtype="Union[str, List[str]]",
            parse=to.optional(_first_frequency),
            doc="The line's rest frequency; by default the file's.",
            needs=_CUBE,
        ),
        Parameter(
            "veltype",
            default="radio",
            dtype="str",
            parse=to.choice("radio", "optical", "relativistic", z="optical", beta="relativistic"),
            doc="`'radio'`, `'optical'` or `'relativistic'` velocities.",
            needs=_CUBE,
        ),
        Parameter(
            "interpolation",
            default="linear",
            dtype="str",
            parse=to.choice("linear", "nearest"),
            doc="How channels are regridded: `'linear'` or `'nearest'`. `'linear'` shares each channel of the data "
            "among the cube's channels that it overlaps, and `'nearest'` gives it to the nearest one.",
            needs=_CUBE,
        ),
    ),
)

WEIGHTING = Group(
    "Weighting and restoring beam",
    (
        Parameter(
            "weighting",
            default="natural",
            dtype="str",
            parse=to.choice(
                "natural", "uniform", "briggs", "superuniform", "radial", "briggsabs", briggsbwtaper="briggs"
            ),
            doc="The weighting scheme, as in tclean. It is `'natural'`, `'uniform'`, `'briggs'`, `'superuniform'`, "
            "`'radial'` or `'briggsabs'`. It shapes the PSF, the restoring beam and the residual image. The model "
            "is always fitted with natural weights.",
        ),
        Parameter(
            "robust",
            default=0.5,
            dtype="float",
            parse=to.number(-2, 2),
            doc="Briggs's robustness, from -2 (uniform) to 2 (natural).",
            needs=Condition("weighting='briggs'", lambda values: values["weighting"].startswith("briggs")),
        ),
        Parameter(
            "noise",
            default="1.0Jy",
            dtype="str",
            parse=to.measure({"Jy": 1.0, "mJy": 0.001, "uJy": 1e-06}, "Jy"),
            doc="The noise parameter of `'briggsabs'` weighting.",
            needs=Condition("weighting='briggsabs'", lambda values: values["weighting"] == "briggsabs"),
        ),
        Parameter(
            "npixels",
            default=0,
            dtype="int",
            parse=to.integer(0),
            doc="The half-width, in uv cells, of the box in which the density of samples is counted.",
            needs=Condition(
                "uniform or Briggs weights", lambda values: values["weighting"] not in ("natural", "radial")
            ),
        ),
        Parameter(
            "uvtaper",
            default="",
            dtype="Union[str, List[str]]",
            parse=to.optional(to.taper),
            doc="A Gaussian taper: one width, or `[major, minor, angle]`. A width is a FWHM on the sky (`'5arcsec'`) "
            "or a HWHM in the uv plane (`'20klambda'`).",
        ),
        Parameter(
            "psfcutoff",
            default=0.35,
            dtype="float",
            parse=to.number(0.01, 0.99),
            doc="The restoring beam is fitted to the PSF above this level.",
        ),
        Parameter(
            "restoringbeam",
            default="",
            dtype="Union[str, List[str]]",
            parse=to.optional(_restoring_beam),
            doc="A beam in place of the fitted one. Give one FWHM, `[major, minor, angle]`, or `'common'` for one "
            "beam for all the channels of a cube. The residual is not rescaled.",
        ),
    ),
)

PRIMARY_BEAM = Group(
    "Primary beam and mosaics",
    (
        Parameter(
            "pb",
            default="",
            dtype="str",
            parse=to.text,
            doc="The primary beam to include in the fit. Give `'telescope'` for the telescope's model, `'airy'` or "
            "`'gaussian'` for a beam from the dish's diameter (`'airy:25m'` sets the diameter), an image, or "
            "a [Jones beam](directions.md#jones-beams) as `'beam_$(corr)_$(reim).fits'`. `model` is then the true "
            "sky, not the attenuated one.",
        ),
        Parameter(
            "pbflip",
            default="",
            dtype="Union[str, List[str]]",
            parse=lambda value: frozenset(map(to.choice("l", "m", "hands"), to.items(value))),
            doc="What to reverse in a Jones beam. `'l'` takes its first axis as west, as DDFacet does, `'m'` reverses "
            "the second, and `'hands'` swaps X and Y, or R and L.",
            needs=Condition("a Jones beam as pb", lambda values: "$(corr)" in values["pb"].lower()),
        ),
        Parameter(
            "pbcor",
            default=False,
            dtype="bool",
            parse=to.boolean,
            doc="Also write `image.pbcor`. Without `pb` this uses the telescope's beam.",
        ),
        Parameter(
            "pblimit",
            default=0.2,
            dtype="float",
            parse=to.number(-1, 1),
            doc="The lowest gain of the primary beam that is used. Below it the `pb` image is blank and, if the fit "
            "includes a beam, nothing is imaged. As in tclean, a negative value leaves the other images unblanked "
            "there.",
        ),
        Parameter(
            "gridder",
            default="",
            dtype="str",
            parse=to.optional(to.choice(*_GRIDDERS, **_MOSAIC_ALIASES)),
            doc="`'mosaic'` images all the pointings jointly. Overlapping fields are imaged so in any case; see "
            "[docs/mosaics.md](mosaics.md). `'standard'`, `'wproject'` and `'widefield'` change nothing, because "
            "w-terms are always applied.",
        ),
        Parameter(
            "sdimage",
            default="",
            dtype=IMAGE_PATH,
            parse=to.optional(to.path),
            doc="A single-dish image that supplies the short spacings. Its header must give its beam. See "
            "[docs/mosaics.md](mosaics.md).",
        ),
    ),
)
