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
from casapurify.core.resources.memory import available_memory
from casapurify.errors import DataError, OutputError, ParameterError, ResourceError
from casapurify.interface import parsers as to
from casapurify.interface.declaration import (
    IMAGE_PATH,
    MADE_IN_ITS_FOLDER,
    REQUIRED,
    Condition,
    Group,
    Parameter,
    Values,
)
from casapurify.io.file_kind import is_fits
from casapurify.io.images.image_reader import read_image
from casapurify.io.images.sky_image import SkyImage
from casapurify.parallel.threads import available_cores
from casapurify.simulate import coverage as coverages

log = logging.getLogger(__name__)

# For a sky whose header gives no position.
_DEFAULT_CENTRE = Direction(np.pi, np.radians(40))
# For a row of one channel: four correlations with their weights, the sky and the noise.
_SAMPLE_BYTES = 150


def _number_or_image(value: Any) -> float | Path:
    try:
        return to.number()(value)
    except ParameterError:
        return to.path(value)


def _is_observation(coverage: str) -> bool:
    path = Path(coverage)
    return is_fits(path) if path.is_file() else coverage not in ("random", "spiral")


_GENERATED = Condition(
    "a coverage that is not an observation's", lambda values: not _is_observation(values["coverage"])
)
_TRACKED = Condition("an array as coverage", lambda values: values["coverage"] != "random" and _GENERATED.holds(values))

_FILES = Group(
    "Files",
    (
        Parameter(
            "skymodel",
            default=REQUIRED,
            dtype=IMAGE_PATH,
            parse=to.path,
            doc="A FITS or CASA image of the sky, in Jy/pixel. It may have any Stokes planes and channels. Its "
            "reference pixel is the phase centre.",
        ),
        Parameter(
            "vis",
            default=REQUIRED,
            dtype="MS",
            parse=to.path,
            doc="The Measurement Set to write.",
            mount=MADE_IN_ITS_FOLDER,
        ),
        Parameter(
            "overwrite",
            default=False,
            dtype="bool",
            parse=to.boolean,
            doc="Replace an existing Measurement Set.",
        ),
    ),
)

_SKY = Group(
    "Sky",
    (
        Parameter(
            "cell",
            default="",
            dtype="Union[str, List[str]]",
            parse=to.optional(to.pair(to.measure(units.ANGLE, "arcsec"))),
            doc="The sky's pixel size, in place of its header's.",
        ),
        Parameter(
            "phasecenter",
            default="",
            dtype="str",
            parse=to.optional(lambda value: parse_direction(to.text(value))),
            doc="The sky's position, in place of its header's.",
            needs=_GENERATED,
        ),
        Parameter(
            "alpha",
            default=0.0,
            dtype="Union[float, str]",
            parse=_number_or_image,
            doc="The sky's spectral index about the middle of the band, or an image of it.",
        ),
        Parameter(
            "rm",
            default=0.0,
            dtype="Union[float, str]",
            parse=_number_or_image,
            doc="The sky's rotation measure in rad/m², or an image of it. The sky's Q and U are those of the middle "
            "of the band.",
        ),
    ),
)

_OBSERVATION = Group(
    "Observation",
    (
        Parameter(
            "coverage",
            default="random",
            dtype="str",
            parse=to.text,
            doc="The uv coverage. It is `'random'` (variable density), `'spiral'` (18 dishes, scaled to the cell), a "
            "text file of ITRF `X Y Z diameter name` lines, or an MS or UVFITS file whose unflagged samples are "
            "copied.",
        ),
        Parameter(
            "field",
            default="",
            dtype="str",
            parse=to.text,
            doc="The field whose coverage to copy.",
            needs=Condition("an observation as coverage", lambda values: not _GENERATED.holds(values)),
        ),
        Parameter(
            "nvis",
            default="auto",
            dtype="Union[int, str]",
            parse=to.optional(to.integer(1), "auto"),
            doc="The number of rows to draw. `'auto'` is 0.4 for each pixel.",
            needs=Condition("coverage='random'", lambda values: values["coverage"] == "random"),
        ),
        Parameter(
            "duration",
            default="6h",
            dtype="str",
            parse=to.measure(units.DURATION),
            doc="The length of the track, centred on transit.",
            needs=_TRACKED,
        ),
        Parameter(
            "integration",
            default="60s",
            dtype="str",
            parse=to.measure(units.DURATION),
            doc="The time between samples.",
            needs=_TRACKED,
        ),
        Parameter(
            "frequency",
            default="1.4GHz",
            dtype="str",
            parse=to.measure(units.FREQUENCY),
            doc="The first channel's frequency.",
            needs=_GENERATED,
        ),
        Parameter(
            "nchan",
            default=1,
            dtype="int",
            parse=to.integer(1),
            doc="The number of channels.",
            needs=_GENERATED,
        ),
        Parameter(
            "chanwidth",
            default="1MHz",
            dtype="str",
            parse=to.measure(units.FREQUENCY),
            doc="The channel width.",
            needs=_GENERATED,
        ),
        Parameter(
            "feeds",
            default="circular",
            dtype="str",
            parse=to.choice(*coverages.FEEDS),
            doc="`'circular'` or `'linear'` feeds.",
            needs=_GENERATED,
        ),
        Parameter(
            "chirp",
            default=0.0,
            dtype="float",
            parse=to.number(0),
            doc="A w to add to every baseline, for spread-spectrum tests. It is given as the fraction of the Nyquist "
            "frequency that its chirp reaches at the edge of the field.",
        ),
    ),
)

_INSTRUMENT = Group(
    "Instrument",
    (
        Parameter(
            "pb",
            default="",
            dtype="str",
            parse=to.text,
            doc="The primary beam to observe through: `'telescope'`, `'airy'`, `'gaussian'`, or a [Jones "
            "beam](directions.md#jones-beams), which turns with the parallactic angle.",
            needs=Condition("an array or an observation as coverage", lambda values: values["coverage"] != "random"),
        ),
        Parameter(
            "amperror",
            default=0.0,
            dtype="float",
            parse=to.number(0, 1),
            doc="The rms error of each station's gain in amplitude, as a fraction.",
        ),
        Parameter(
            "phaseerror",
            default="0deg",
            dtype="str",
            parse=to.measure(units.ANGLE, "deg", zero=True),
            doc="The rms error of each station's gain in phase.",
        ),
        Parameter(
            "gaintime",
            default="10min",
            dtype="str",
            parse=to.measure(units.DURATION),
            doc="The time over which those errors change.",
            needs=Condition("amperror or phaseerror", lambda values: values["amperror"] or values["phaseerror"]),
        ),
    ),
)

_NOISE = Group(
    "Noise",
    (
        Parameter(
            "sigma",
            default="",
            dtype="Union[float, str]",
            parse=to.optional(to.number(0)),
            doc="The noise in Jy on one real component of one correlation; 0 for none.",
        ),
        Parameter(
            "isnr",
            default=30.0,
            dtype="float",
            parse=to.number(-100, 200),
            doc="The input signal-to-noise ratio of Stokes I, in dB.",
            needs=Condition("sigma left out", lambda values: values["sigma"] is None),
        ),
        Parameter(
            "seed",
            default=0,
            dtype="int",
            parse=to.integer(0),
            doc="The seed of the noise and of the random coverage.",
        ),
    ),
)

_DEPTHS = Group(
    "Further Faraday depths",
    (
        Parameter(
            "rm2share",
            default=0.0,
            dtype="Union[float, str]",
            parse=_number_or_image,
            doc="The share of Q and U that lies behind a second screen, from 0 to 1, or an image of it.",
        ),
        Parameter(
            "rm2",
            default=0.0,
            dtype="Union[float, str]",
            parse=_number_or_image,
            doc="The second screen's rotation measure in rad/m², or an image of it.",
            needs=Condition("an `rm2share`", lambda values: bool(values["rm2share"])),
        ),
        Parameter(
            "rmthickness",
            default=0.0,
            dtype="Union[float, str]",
            parse=_number_or_image,
            doc="The extent Δφ in rad/m² of a slab that emits and rotates, or an image of it. It leaves "
            "sin(Δφ·λ²)/(Δφ·λ²) of Q and U.",
        ),
        Parameter(
            "rmdispersion",
            default=0.0,
            dtype="Union[float, str]",
            parse=_number_or_image,
            doc="The deviation σ in rad/m² of a turbulent screen's RM, or an image of it. It leaves exp(−2σ²λ⁴) of Q "
            "and U.",
        ),
    ),
)
GROUPS = (_FILES, _SKY, _OBSERVATION, _INSTRUMENT, _NOISE, _DEPTHS)


def simulate(values: Values, given: Values) -> dict[str, Any]:
    # Every task loads this module, and these load the numerics.
    from casapurify.run.simulated_beam import simulated_beam
    from casapurify.simulate.gain_errors import GainErrors
    from casapurify.simulate.ms_writer import write_measurement_set
    from casapurify.simulate.observe import Screen, observe

    target: Path = values["vis"]
    if target.exists() and not (values["overwrite"] and (target / "table.dat").exists()):
        raise OutputError(f"{target} exists. Use another name, or overwrite=True if it is a Measurement Set.")
    sky, grid = read_image(values["skymodel"]).upright(values["cell"])
    if values["sigma"] is None and not sky.data.any():
        raise DataError(f"{sky.path} is empty, so isnr sets no noise. Give sigma.")
    coverage = _coverage(values, sky, grid).with_w(values["chirp"] / (grid.nx * grid.dx**2))
    maps = {
        name: _sky_map(values[name] or 0.0, sky, grid)
        for name in ("alpha", "rm", *(each.name for each in _DEPTHS.parameters))
    }
    screen = Screen(
        maps["alpha"],
        maps["rm"],
        values["chanwidth"],
        second_rm=maps["rm2"],
        second_share=maps["rm2share"],
        thickness=maps["rmthickness"],
        dispersion=maps["rmdispersion"],
    )
    if maps["rm2share"].min() < 0 or maps["rm2share"].max() > 1:
        raise ParameterError("rm2share is a share of the polarization, so it must lie between 0 and 1.")
    beam = simulated_beam(values["pb"], coverage, grid) if values["pb"] else None
    errors = GainErrors(amplitude=values["amperror"], phase=values["phaseerror"], seconds=values["gaintime"])
    noise = values["sigma"], values["isnr"], values["seed"]
    chunks, sigma = observe(sky, grid, coverage.chunks, *noise, available_cores(), screen, beam, errors)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        # The file is made in a hidden folder, so that a failure leaves an earlier one as it was.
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


def _sky_map(given: float | Path, sky: SkyImage, grid: Grid) -> Array:
    """A number as it is, or an image on the sky's pixels. One with no coordinates is taken pixel for pixel."""
    if not isinstance(given, Path):
        return np.array(given)
    image = read_image(given)
    if image.data.shape[2:] == grid.shape and not (image.placement and sky.centre):
        return image.data[0, 0]
    return image.sampled_on(image.data[0, 0], grid, sky.centre or _DEFAULT_CENTRE, order=1)


def _check_size(rows: float, channels: int) -> None:
    needed, available = rows * channels * _SAMPLE_BYTES, available_memory()
    if needed > available:
        raise ResourceError(
            f"This observation needs {needed / 1e9:,.1f} GB of memory or more, and {available / 1e9:,.1f} GB is "
            "available. Use a smaller nvis, nchan or duration, or a longer integration."
        )


def _coverage(values: Values, sky: SkyImage, grid: Grid) -> coverages.Coverage:
    kind = values["coverage"]
    if _is_observation(kind):
        return coverages.borrowed(to.path(kind), values["field"])
    centre = values["phasecenter"] or sky.centre or _DEFAULT_CENTRE
    if centre.frame == "GALACTIC":
        centre = centre.to("J2000")
    _check_size(rows=1, channels=values["nchan"])
    frequencies = values["frequency"] + values["chanwidth"] * np.arange(values["nchan"])
    if kind == "random":
        count = values["nvis"] or round(0.4 * grid.size)
        _check_size(rows=count, channels=len(frequencies))
        coverage = coverages.variable_density(grid, count, centre, frequencies, values["feeds"], values["seed"])
    else:
        if kind == "spiral":
            # The finest fringe then spans three pixels.
            longest_baseline = LIGHT_SPEED / frequencies.max() / (3 * max(grid.dx, grid.dy))
            stations = coverages.spiral_stations(longest_baseline, centre.dec >= 0)
        else:
            stations = coverages.read_stations(Path(kind))
        baselines = len(stations) * (len(stations) - 1) / 2
        _check_size(rows=baselines * values["duration"] / values["integration"], channels=len(frequencies))
        coverage = coverages.track(
            stations, centre, frequencies, values["feeds"], values["duration"], values["integration"]
        )
    return replace(coverage, observation=replace(coverage.observation, target=values["vis"].stem))
