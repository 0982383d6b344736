"""tplot: its parameters and its work."""

from pathlib import Path
from typing import Any

from casapurify.core import units
from casapurify.errors import ParameterError
from casapurify.interface import parsers as to
from casapurify.interface.analysis_tasks.images import CHANNEL, IMAGENAME
from casapurify.interface.declaration import MADE_IN_ITS_FOLDER, Condition, Group, Parameter, Values
from casapurify.io.plots.look import MAPS, Look

_GRAPHS = ("spectrum", "lightcurve")
_OF_A_MAP = Condition("a map", lambda values: values["show"] not in _GRAPHS)
# The values of `show` that a blur applies to.
_BLURRED = (None, "model", "poli", "polf")
_ANGLES = to.pair(to.measure(units.ANGLE))


def _is_switch(value: Any) -> bool:
    return str(value).lower() in ("true", "false")


def _contours(value: Any) -> bool | tuple[float, ...]:
    return to.boolean(value) if _is_switch(value) else tuple(sorted(set(map(to.number(), to.items(value)))))


def _zoom(value: Any) -> bool | tuple[float, float]:
    return to.boolean(value) if _is_switch(value) else _ANGLES(value)


def _limits(value: Any) -> tuple[float, float]:
    low, high = to.pair(to.number())(value)
    if low >= high:
        raise ParameterError("give the lowest value, and then the highest")
    return low, high


def _ticks(value: Any) -> str:
    return to.choice("evpa", "field", "none", false="none", true="evpa", e="evpa", b="field")(value)


def _axes(value: Any) -> list[Any]:
    axes = to.items(value)
    if not all(hasattr(each, "transAxes") for each in axes):
        raise ParameterError("it must be matplotlib's axes")
    return axes


_FILES = Group(
    "Files",
    (
        IMAGENAME,
        Parameter(
            "outfile",
            default="",
            dtype="File",
            parse=to.optional(to.file_ending_in(".pdf", ".svg", ".png")),
            doc="The figure's file, as PDF, SVG or PNG by its suffix. An earlier one is replaced. If it is left out, "
            "the figure is only returned.",
            mount=MADE_IN_ITS_FOLDER,
        ),
    ),
)
_CONTENT = Group(
    "What is drawn",
    (
        Parameter(
            "show",
            default="auto",
            dtype="str",
            parse=to.optional(to.choice(*MAPS, *_GRAPHS), "auto"),
            doc=f"What is drawn in colour. It is one of {', '.join(f'`{name}`' for name in MAPS)}, `spectrum` for a "
            "source's or a line's, or `lightcurve`. `'auto'` is the image, or `mom0` for a line.",
        ),
        Parameter(
            "stokes",
            default="",
            dtype="str",
            parse=to.optional(to.stokes("IQUV")),
            doc="The Stokes parameter to draw, if not the first.",
            needs=Condition("an image, model or residual", lambda values: values["show"] in (None, *MAPS[:3])),
        ),
        CHANNEL,
        Parameter(
            "blur",
            default="",
            dtype="str",
            parse=to.optional(to.measure(units.ANGLE, zero=True)),
            doc="Draw the model under a round Gaussian of this FWHM, in place of the restored image.",
            needs=Condition("the model or its polarization", lambda values: values["show"] in _BLURRED),
        ),
        Parameter(
            "source",
            default="",
            dtype="int",
            parse=to.optional(to.integer(0)),
            doc="The row of the source list, from 0, whose spectrum or light curve is drawn. By default it is the "
            "brightest.",
            needs=Condition("`show='spectrum'` or `'lightcurve'`", lambda values: values["show"] in _GRAPHS),
        ),
    ),
)
_OVERLAYS = Group(
    "Overlays",
    (
        Parameter(
            "contours",
            default="auto",
            dtype="Union[bool, str, List[float]]",
            parse=to.optional(_contours, "auto"),
            doc="Whether to draw contours of Stokes I, or their levels in the image's unit. `'auto'` draws them unless "
            "the view is over a hundred beams wide.",
            needs=_OF_A_MAP,
        ),
        Parameter(
            "ticks",
            default="auto",
            dtype="str",
            parse=to.optional(_ticks, "auto"),
            doc="Ticks along the `'evpa'` or the magnetic `'field'`, or `'none'`. `'auto'` draws the EVPA on an "
            "intensity.",
            needs=_OF_A_MAP,
        ),
        Parameter(
            "derotate",
            default="auto",
            dtype="Union[bool, str]",
            parse=to.optional(to.boolean, "auto"),
            doc="Whether the ticks have the Faraday rotation undone. `'auto'` undoes it if the RM is known.",
            needs=Condition("ticks", lambda values: _OF_A_MAP.holds(values) and values["ticks"] != "none"),
        ),
    ),
)
_FRAMING = Group(
    "Frame and colours",
    (
        Parameter(
            "zoom",
            default=True,
            dtype="Union[bool, str, List[str]]",
            parse=_zoom,
            doc="Whether to frame the emission, or the view's size as one or two angles.",
            needs=_OF_A_MAP,
        ),
        Parameter(
            "offset",
            default="",
            dtype="List[str]",
            parse=to.optional(to.pair(lambda value: units.quantity(value, units.ANGLE))),
            doc="The middle of the view, as angles east and north of the image's centre.",
            needs=_OF_A_MAP,
        ),
        Parameter(
            "coordinates",
            default="auto",
            dtype="str",
            parse=to.optional(to.choice("sky", "offset"), "auto"),
            doc="The axes show the `'sky'`, or the `'offset'` from the centre. `'auto'` takes offsets below 2″.",
            needs=_OF_A_MAP,
        ),
        Parameter(
            "limits",
            default="",
            dtype="List[float]",
            parse=to.optional(_limits),
            doc="The ends of the colour scale, in the file's unit, or in percent for `polf`.",
            needs=_OF_A_MAP,
        ),
        Parameter(
            "rmcenter",
            default="",
            dtype="float",
            parse=to.optional(to.number()),
            doc="The RM in rad/m² that takes the middle colour, such as the Galaxy's. By default it is the map's "
            "median.",
            needs=Condition(
                "a map of RM and no `limits`",
                lambda values: values["show"] in ("rm", "rm1", "rm2", "rm3", "fdf.mom1") and not values["limits"],
            ),
        ),
        Parameter(
            "title",
            default="auto",
            dtype="str",
            parse=lambda value: None if value == "auto" else to.text(value),
            doc="The title. `'auto'` is the target and the frequency.",
        ),
        Parameter(
            "axes",
            default="",
            dtype="",
            parse=_axes,
            doc="Axes of matplotlib's to draw into. Plain ones show offsets, and astropy's WCSAxes can show the sky. A "
            "source's spectrum takes a list of up to three.",
        ),
    ),
)
GROUPS = (_FILES, _CONTENT, _OVERLAYS, _FRAMING)


def _run_and_map(name: Path) -> tuple[Path, str | None]:
    """One of a run's maps, as 'a.rm.fits', is no Stokes image. It stands for that run with its `show`."""
    stem = str(name).removesuffix(".fits")
    for show in MAPS:
        run = stem.removesuffix(f".{show}")
        if run != stem and show not in ("image", "model", "residual") and Path(f"{run}.summary.json").exists():
            return Path(run), show
    return name, None


def plot(values: Values, given: Values) -> Any:
    # These load matplotlib and astropy's tables.
    from casapurify.io.images.image_set import open_images
    from casapurify.io.plots.figure import light_curve_figure, map_figure, save_figure, spectrum_figure

    name, of_file = _run_and_map(values["imagename"])
    images, show, axes = open_images(name), values["show"] or of_file, values["axes"]
    if show == "spectrum":
        figure = spectrum_figure(images, values["source"], values["title"], axes)
    elif show == "lightcurve":
        figure = light_curve_figure(images, values["source"], values["title"], axes)
    else:
        same_names = ("stokes", "channel", "contours", "ticks", "derotate", "zoom", "offset", "limits", "title")
        look = Look(
            show=show,
            blur=(values["blur"] or 0.0) if show in _BLURRED else 0.0,
            rm_centre=values["rmcenter"],
            **{key: values[key] for key in same_names},
        )
        figure = map_figure(images, look, values["coordinates"], axes)
    if values["outfile"]:
        save_figure(figure, values["outfile"])
    return figure
