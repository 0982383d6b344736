"""tsimulate: its parameters and its work."""

import logging
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from casapurify.core import units
from casapurify.core.arrays import Array
from casapurify.core.direction import Direction, parse_direction
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.errors import DataError, OutputError, ParameterError
from casapurify.interface import parsers as to
from casapurify.interface.declaration import REQUIRED, Condition, Parameter, Values
from casapurify.io.file_kind import is_fits
from casapurify.io.images.image_reader import read_image
from casapurify.io.images.sky_image import SkyImage
from casapurify.parallel.threads import available_cores
from casapurify.simulate import coverage as coverages

log = logging.getLogger(__name__)

_DEFAULT_CENTRE = Direction(np.pi, np.radians(40))


def _number_or_image(value: Any) -> float | Path:
    try:
        return to.number()(value)
    except ParameterError:
        return to.path(value)


def _is_observation(coverage: str) -> bool:
    path = Path(coverage)
    return is_fits(path) if path.is_file() else coverage not in ("random", "spiral")


_MADE = Condition("a coverage that is not an observation's", lambda values: not _is_observation(values["coverage"]))
_TRACKED = Condition("an array as coverage", lambda values: values["coverage"] != "random" and _MADE.holds(values))

PARAMETERS = (
    Parameter(
        "skymodel",
        REQUIRED,
        "str",
        to.path,
        "A FITS or CASA image in Jy/pixel, with any Stokes planes and channels. Its reference pixel is the phase "
        "centre.",
    ),
    Parameter("vis", REQUIRED, "str", to.path, "The Measurement Set to write."),
    Parameter(
        "coverage",
        "random",
        "str",
        to.text,
        "`'random'` (variable density), `'spiral'` (18 dishes, scaled to the cell), a text file of ITRF `X Y Z "
        "diameter name` lines, or an MS or UVFITS file whose unflagged samples to copy.",
    ),
    Parameter(
        "field",
        "",
        "str",
        to.text,
        "The field whose coverage to copy.",
        Condition("an observation as coverage", lambda values: not _MADE.holds(values)),
    ),
    Parameter(
        "cell",
        "",
        "Union[str, List[str]]",
        to.optional(to.pair(to.measure(units.ANGLE, "arcsec"))),
        "The sky's pixel size, in place of its header's.",
    ),
    Parameter(
        "phasecenter",
        "",
        "str",
        to.optional(lambda value: parse_direction(to.text(value))),
        "The sky's position, in place of its header's.",
        _MADE,
    ),
    Parameter(
        "nvis",
        "auto",
        "Union[int, str]",
        to.optional(to.integer(1), "auto"),
        "Rows to draw. `'auto'` is 0.4 for each pixel.",
        Condition("coverage='random'", lambda values: values["coverage"] == "random"),
    ),
    Parameter(
        "duration", "6h", "str", to.measure(units.DURATION), "The length of the track, centred on transit.", _TRACKED
    ),
    Parameter("integration", "60s", "str", to.measure(units.DURATION), "The time between samples.", _TRACKED),
    Parameter("frequency", "1.4GHz", "str", to.measure(units.FREQUENCY), "The first channel's frequency.", _MADE),
    Parameter("nchan", 1, "int", to.integer(1), "Channels.", _MADE),
    Parameter("chanwidth", "1MHz", "str", to.measure(units.FREQUENCY), "The channel width.", _MADE),
    Parameter("feeds", "circular", "str", to.choice(*coverages.FEEDS), "`'circular'` or `'linear'`.", _MADE),
    Parameter(
        "alpha",
        0.0,
        "Union[float, str]",
        _number_or_image,
        "The sky's spectral index about the middle of the band, or an image of it.",
    ),
    Parameter(
        "rm",
        0.0,
        "Union[float, str]",
        _number_or_image,
        "Its rotation measure in rad/m², or an image of it. The sky's Q and U are those of the middle of the band.",
    ),
    Parameter(
        "chirp",
        0.0,
        "float",
        to.number(0),
        "Spread spectrum: add to every baseline the w whose chirp reaches this fraction of the Nyquist frequency at "
        "the field's edge.",
    ),
    Parameter(
        "sigma",
        "",
        "Union[float, str]",
        to.optional(to.number(0)),
        "The noise in Jy on one real component of one correlation; 0 for none.",
    ),
    Parameter(
        "isnr",
        30.0,
        "float",
        to.number(-100, 200),
        "The input signal-to-noise ratio of Stokes I, in dB.",
        Condition("sigma left out", lambda values: values["sigma"] is None),
    ),
    Parameter("seed", 0, "int", to.integer(0), "Seeds the noise and the random coverage."),
    Parameter("overwrite", False, "bool", to.boolean, "Replace an existing Measurement Set."),
)


def simulate(values: Values, given: Values) -> dict[str, Any]:
    # Every task loads this module, and these load the numerics.
    from casapurify.simulate.ms_writer import write_measurement_set
    from casapurify.simulate.observe import Screen, observe

    target: Path = values["vis"]
    if target.exists() and not (values["overwrite"] and (target / "table.dat").exists()):
        raise OutputError(f"{target} exists. Use another name, or overwrite=True if it is a Measurement Set.")
    sky, grid = read_image(values["skymodel"]).upright(values["cell"])
    if values["sigma"] is None and not sky.data.any():
        raise DataError(f"{sky.path} is empty, so isnr sets no noise. Give sigma.")
    coverage = _coverage(values, sky, grid).with_w(values["chirp"] / (grid.nx * grid.dx**2))
    screen = Screen(_map(values["alpha"], sky, grid), _map(values["rm"], sky, grid), values["chanwidth"])
    chunks, sigma = observe(
        sky, grid, coverage.chunks, values["sigma"], values["isnr"], values["seed"], available_cores(), screen
    )
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial", dir=target.parent) as folder:
            write_measurement_set(Path(folder, "new"), coverage.observation, chunks, values["chanwidth"])
            if target.exists():
                shutil.move(target, Path(folder, "old"))
            Path(folder, "new").rename(target)
    except (OSError, RuntimeError) as error:
        raise OutputError(f"Cannot write {target}: {error}. Check the free space and the permissions.") from error
    rows = sum(len(chunk.uvw) for chunk in chunks)
    log.info("Wrote %s: %d rows with sigma %.4g Jy", target, rows, sigma)
    cell = [units.format_angle(step, 12) for step in (grid.dx, grid.dy)]
    return {"vis": str(target), "imsize": [grid.nx, grid.ny], "cell": cell, "sigma": sigma, "rows": rows}


def _map(given: float | Path, sky: SkyImage, grid: Grid) -> Array:
    if not isinstance(given, Path):
        return np.array(given)
    image = read_image(given)
    if image.data.shape[2:] == grid.shape and not (image.placement and sky.centre):
        return image.data[0, 0]
    return image.sampled_on(image.data[0, 0], grid, sky.centre or _DEFAULT_CENTRE, order=1)


def _coverage(values: Values, sky: SkyImage, grid: Grid) -> coverages.Coverage:
    kind = values["coverage"]
    if _is_observation(kind):
        return coverages.borrowed(to.path(kind), values["field"])
    centre = values["phasecenter"] or sky.centre or _DEFAULT_CENTRE
    centre = centre.to("J2000") if centre.frame == "GALACTIC" else centre
    frequencies = values["frequency"] + values["chanwidth"] * np.arange(values["nchan"])
    if kind == "random":
        count = values["nvis"] or round(0.4 * grid.size)
        made = coverages.variable_density(grid, count, centre, frequencies, values["feeds"], values["seed"])
    else:
        longest = LIGHT_SPEED / frequencies.max() / (3 * max(grid.dx, grid.dy))
        stations = (
            coverages.spiral_stations(longest, centre.dec >= 0)
            if kind == "spiral"
            else coverages.read_stations(Path(kind))
        )
        made = coverages.track(
            stations, centre, frequencies, values["feeds"], values["duration"], values["integration"]
        )
    return replace(made, observation=replace(made.observation, target=values["vis"].stem))
