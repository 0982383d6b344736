"""The maps that figures are drawn from, each worked out when it is first needed."""

from functools import cached_property, reduce

import numpy as np

from casapurify.analysis.moments import moment_maps
from casapurify.analysis.polarization import FEWEST_RM_CHANNELS, polarization_maps, rotation_measure
from casapurify.analysis.power_law import WORST_INDEX, spectral_index
from casapurify.core.arrays import Array, largest
from casapurify.core.beam import Beam, convolve
from casapurify.core.grid import LIGHT_SPEED
from casapurify.errors import DataError
from casapurify.io.images.image_set import ImageSet

# In a field of fewer beams the faint levels are set by the gaps in the coverage and not by the noise.
_FEW_BEAMS = 200
# There, and in a model, they are trusted down to this share of the peak.
_FAINTEST = 0.02
# Channels whose beams differ by more than this share of their area would give a false index.
_LIKE_BEAMS = 0.02


class Scene:
    """One `channel` of some images, or the mean of all."""

    def __init__(self, images: ImageSet, channel: int | None) -> None:
        self.images = images
        self.channels = images.chosen(channel)
        self.beam = images.beams[self.channels[len(self.channels) // 2]] if images.beams else None
        self.noise = np.linalg.norm(images.noise[self.channels], axis=0) / len(self.channels)
        """Of each Stokes plane."""
        self.frequency = None if images.frequencies is None else float(images.frequencies[self.channels].mean())

    @property
    def is_line(self) -> bool:
        return self.images.is_line and len(self.channels) > 1

    @property
    def has_few_beams(self) -> bool:
        grid = self.images.grid
        return self.beam is None or grid.size * grid.dx * grid.dy < _FEW_BEAMS * self.beam.area

    @property
    def is_polarized(self) -> bool:
        return {"Q", "U"} <= set(self.images.stokes)

    @cached_property
    def planes(self) -> Array:
        """(Stokes, y, x) of the leading image."""
        return self.mean(self.images.leading)

    def floor(self, plane: Array, noise: float) -> float:
        """The level that stands for σ when faint things are chosen. It is above the noise where that says little."""
        return max(noise, _FAINTEST * largest(np.nan_to_num(plane)) * self.has_few_beams, 1e-30)

    def mean(self, kind: str) -> Array:
        """(Stokes, y, x). Q and U of a cube are first turned to its mean λ², lest they cancel."""
        data = self.images.read(kind)
        if data is None:
            raise DataError(f"These images have no {kind}. Give the imagename of a run that has one.")
        if len(self.channels) == 1:
            return np.asarray(data[self.channels[0]])
        return reduce(np.add, (self._turned(data[channel], channel) for channel in self.channels)) / len(self.channels)

    def model(self, blur: float) -> Array:
        """(Stokes, y, x) in Jy/pixel or, under a `blur`, in Jy for each beam of that size."""
        planes = np.nan_to_num(self.mean("model"))
        return convolve(planes, Beam(blur, blur), self.images.grid) if blur else planes

    def polarization(self, planes: Array, noise: Array) -> dict[str, Array]:
        """`poli`, `pola` and perhaps `polf`, each (y, x)."""
        if not self.is_polarized:
            raise DataError(f"Polarization needs Stokes Q and U, and these images have {self.images.stokes}.")
        maps = polarization_maps(planes[None], self.images.stokes, noise[None])
        return {kind: values[0, 0] for kind, values in maps.items()}

    @cached_property
    def rotation(self) -> dict[str, Array]:
        """`rm` and `pola0`, each (y, x); nothing if no RM is known."""
        images = self.images
        maps = {kind: plane for kind in ("rm", "pola0") if (plane := images.plane(kind)) is not None}
        frequencies = images.frequencies
        if not maps and self.is_polarized and frequencies is not None and len(images.channels) >= FEWEST_RM_CHANNELS:
            cube = np.array(list(images.read(images.leading)))
            found = rotation_measure(cube, images.stokes, images.noise, frequencies.tolist())
            maps = {kind: values[0, 0] for kind, values in found.items()}
        return maps if len(maps) == 2 and np.isfinite(maps["rm"]).any() else {}

    @cached_property
    def alpha(self) -> Array:
        images, channels = self.images, self.images.channels
        if (stored := images.plane("alpha")) is not None:
            return stored
        if images.frequencies is None or len(channels) < 2 or images.stokes[0] != "I":
            raise DataError("A spectral index needs the outputs of a wide band, or Stokes I in several channels.")
        if images.beams and np.ptp(np.log([images.beams[channel].area for channel in channels])) > _LIKE_BEAMS:
            raise DataError("A spectral index needs one beam for all the channels. Use restoringbeam='common'.")
        fluxes = np.array([images.read(images.leading)[channel][0].ravel() for channel in channels])
        errors = np.maximum(images.noise[channels, 0], 1e-7 * largest(np.nan_to_num(fluxes)))
        alpha, error = spectral_index(fluxes, errors, images.frequencies[channels])
        return np.where(error < WORST_INDEX, alpha, np.nan).reshape(images.grid.shape)

    @cached_property
    def moments(self) -> dict[str, Array]:
        images = self.images
        if images.line is None:
            raise DataError("Moments need a cube with several channels.")
        stored = {kind: plane for kind in ("mom0", "mom1", "mom2") if (plane := images.plane(kind)) is not None}
        planes = (planes[0] for planes in images.read(images.leading))
        return stored if len(stored) == 3 else moment_maps(planes, images.noise[:, 0], images.line)

    def _turned(self, planes: Array, channel: int) -> Array:
        frequencies = self.images.frequencies
        if frequencies is None or self.is_line or not self.rotation:
            return planes
        squares = (LIGHT_SPEED / frequencies) ** 2
        q, u = map(self.images.stokes.index, "QU")
        angle = 2 * np.nan_to_num(self.rotation["rm"]) * (squares[self.channels].mean() - squares[channel])
        polarized = (planes[q] + 1j * planes[u]) * np.exp(1j * angle)
        turned = planes.copy()
        turned[[q, u]] = polarized.real, polarized.imag
        return turned
