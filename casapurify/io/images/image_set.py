"""The images of one run, or one cube from elsewhere, as figures and measurements need them."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from casapurify.analysis.moments import LineAxis
from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.direction import Direction
from casapurify.core.grid import Grid
from casapurify.core.noise import robust_deviation
from casapurify.errors import DataError
from casapurify.io.images.image_reader import read_image
from casapurify.io.images.placement import Placement
from casapurify.io.images.sky_image import SkyImage

# A cube is of a line if it has this many channels, within this share of their frequency.
_FEWEST_LINE_CHANNELS = 5
_WIDEST_LINE = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageSet:
    """All of its images have the same pixels. The leading one is the restored `image` or, without that, the `model`."""

    read: Callable[[str], Any]
    """For a kind: its data, which give (Stokes, y, x) for each channel with NaN where blank, or None if it has none."""
    leading: str
    unit: str
    stokes: str
    grid: Grid
    """It gives the number and the size of the pixels. `steps` says how they lie."""
    steps: Array
    """(2, 2): the radians east and north of a step along x, and of one along y."""
    origin: tuple[int, int]
    """The x and the y of the pixel at the `centre`."""
    centre: Direction | None
    placement: Placement | None = None
    """None if the pixels are those of the grid about the centre."""
    frequencies: Array | None
    line: LineAxis | None
    beams: list[Beam]
    """For each channel; there are none if the file has none."""
    noise: Array
    """(channel, Stokes) of the leading image, and NaN for a blank channel."""
    to_jansky: Callable[[int], float]
    """For a channel: from the sum of the leading image's pixels to a flux."""
    is_for_pbcor: bool = False
    """Whether its fluxes are meant to be divided by its `pb`. Our runs write that even if they have not used it."""
    target: str = ""
    prefix: Path | None = None
    """That of the other files of its run."""

    @cached_property
    def channels(self) -> list[int]:
        """Those that have data."""
        return np.flatnonzero(np.isfinite(self.noise[:, 0])).tolist()

    @property
    def is_line(self) -> bool:
        if self.frequencies is None or len(self.channels) < _FEWEST_LINE_CHANNELS:
            return False
        return bool(np.ptp(self.frequencies) < _WIDEST_LINE * self.frequencies.mean())

    def chosen(self, channel: int | None) -> list[int]:
        """One channel, or else all that have data."""
        if channel is not None and channel not in self.channels:
            first, last = self.channels[0], self.channels[-1]
            raise DataError(f"Channel {channel} has no data. Those that have run from {first} to {last}.")
        return self.channels if channel is None else [channel]

    def plane(self, kind: str) -> Array | None:
        """A map (y, x) that has one plane for all the channels."""
        data = self.read(kind)
        return None if data is None else data[0][0]

    def beside(self, suffix: str) -> Path | None:
        """Another file of its run, if that exists."""
        return self.prefix and _existing(self.prefix, suffix)


def open_images(name: Path) -> ImageSet:
    """`name` is a run's `imagename`, its restored image, or any FITS or CASA cube."""
    prefix: Path | None = Path(re.sub(r"\.image(\.tt0)?(\.pbcor)?(\.fits)?$", "", str(name)))
    path = prefix and _image_path(prefix, "image")
    if path is None:
        if not name.exists():
            raise DataError(f"Neither {name} nor {name}.image exists. Give a run's imagename, or a FITS or CASA cube.")
        prefix, path = None, name
    image = read_image(path, blank=np.nan)
    if image.steps is None:
        raise DataError(f"{path} gives no pixel size. Add CDELT1 and CDELT2 to its header.")
    if not np.isfinite(image.data).any():
        raise DataError(f"{path} is wholly blank.")
    if not set(image.stokes) <= set("IQUV"):
        raise DataError(f"{path} is not a cube of Stokes I, Q, U or V. Give one, or the run's imagename.")
    leading = "model" if image.is_per_pixel and not prefix else "image"

    @cache
    def read(kind: str) -> Array | None:
        if kind == leading:
            return image.data
        other = prefix and _image_path(prefix, kind)
        data = None if other is None else read_image(other, blank=np.nan).data
        if data is not None and data.shape[2:] != image.data.shape[2:]:
            raise DataError(f"{other} and {path} differ in size, and so are not of one run. Move the stale one away.")
        return data

    frequencies = image.frequencies
    summary = _summary(prefix)
    parameters = summary.get("parameters", {})
    line = None
    if frequencies is not None and len(frequencies) > 1:
        # An image that is made without a rest frequency has its first channel's in the header.
        has_rest = image.rest_frequency and not np.isclose(image.rest_frequency, frequencies[0], rtol=1e-12, atol=0)
        is_given = bool(parameters.get("restfreq")) or not summary
        rest = image.rest_frequency if has_rest or is_given else None
        line = LineAxis.of(frequencies, rest, parameters.get("veltype") or "radio", image.frequency_frame or "")
    ny, nx = image.data.shape[2:]
    without_data = replace(image, data=image.data[:0])
    return ImageSet(
        read=read,
        leading=leading,
        unit=image.unit.strip('"') or "Jy/pixel",
        stokes="".join(image.stokes),
        grid=Grid(ny, nx, dy=abs(image.steps[1]), dx=abs(image.steps[0])),
        steps=_steps(image),
        origin=image.middle,
        centre=image.centre,
        placement=image.placement,
        frequencies=frequencies,
        line=line,
        beams=[] if image.beams is None or leading == "model" else [Beam(*beam) for beam in image.beams.tolist()],
        noise=_noise(image, summary),
        to_jansky=lambda channel: without_data.jansky_per_pixel(0.0 if frequencies is None else frequencies[channel]),
        is_for_pbcor=bool(not summary or "image.pbcor" in summary.get("outputs", ()) or parameters.get("pb")),
        target=image.target,
        prefix=prefix,
    )


def _existing(prefix: Path, *suffixes: str) -> Path | None:
    return next(filter(Path.exists, (Path(f"{prefix}.{suffix}") for suffix in suffixes)), None)


def _image_path(prefix: Path, kind: str) -> Path | None:
    """tclean's mtmfs writes only Taylor terms."""
    return _existing(prefix, f"{kind}.fits", kind, f"{kind}.tt0.fits", f"{kind}.tt0")


def _steps(image: SkyImage) -> Array:
    assert image.steps
    stated = np.diag(image.steps)
    jacobian = image.placement.jacobian(*image.middle) if image.placement else stated
    # The Jacobian's differences are rounded, badly so for VLBI's cells.
    return stated if np.allclose(jacobian, stated, rtol=0, atol=1e-3 * abs(stated[1, 1]) + 5e-15) else jacobian


def _summary(prefix: Path | None) -> dict[str, Any]:
    if not (path := prefix and _existing(prefix, "summary.json")):
        return {}
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise DataError(f"Cannot read {path}: {error}. Move it away to measure the noise from the image.") from error


def _noise(image: SkyImage, summary: dict[str, Any]) -> Array:
    """As the run has measured it, or else from the scatter of each plane."""
    noise = np.full(image.data.shape[:2], np.nan)
    records = summary.get("channels", [summary])
    for channel, planes in enumerate(image.data):
        stated = (records[channel] or {}).get("noise", {}) if len(records) == len(noise) else {}
        for number, (name, plane) in enumerate(zip(image.stokes, planes, strict=True)):
            if (is_known := np.isfinite(plane)).any():
                noise[channel, number] = stated.get(name) or robust_deviation(plane[is_known][None])
    return noise
