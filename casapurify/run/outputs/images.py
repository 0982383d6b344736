"""Every image of a result, with its coordinates and units."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from casapurify.analysis.moments import LineAxis, moment_maps
from casapurify.analysis.polarization import FEWEST_RM_CHANNELS, polarization_maps, rotation_measure
from casapurify.core.arrays import Array, indices_of
from casapurify.core.beam import Beam, common_beam
from casapurify.io.images.cube import Cube, Deferred, Planes, Spectrum
from casapurify.io.images.model_points import ModelPoints, checksum
from casapurify.run.results import ChannelImage, Result
from casapurify.sky.sky import Sky

# The unit and the name on the Stokes axis of each map that has one plane.
_MAPS = {
    "poli": ("Jy/beam", "Plinear"),
    "poli.pbcor": ("Jy/beam", "Plinear"),
    "polf": ("", "PFlinear"),
    "pola": ("deg", "Pangle"),
    "pola0": ("deg", "Pangle"),
    "rm": ("rad/m2", "I"),
    "rm.error": ("rad/m2", "I"),
    "rm.complex": ("Jy/beam", "Plinear"),
    "ndepths": ("", "I"),
    **{f"rm{rank}": ("rad/m2", "I") for rank in range(1, 4)},
    **{f"poli{rank}": ("Jy/beam", "Plinear") for rank in range(1, 4)},
    "fdf.mom0": ("Jy/beam", "Plinear"),
    "fdf.mom1": ("rad/m2", "I"),
    "fdf.mom2": ("rad/m2", "I"),
    "alpha": ("", "I"),
    "alpha.error": ("", "I"),
}
_FEWEST_MOMENT_CHANNELS = 3


class Images:
    """`cubes` holds them by kind. `first` is the first channel with data, and `noise` is (channel, Stokes).

    The planes of a cube's images are kept on disk, in `scratch`.
    """

    def __init__(self, result: Result, scratch: Path | None) -> None:
        self._job = result.job
        self._result = result
        self._scratch = scratch
        fitted_beams = [channel.beam if channel else None for channel in result.channels]
        self._widest = common_beam([beam for beam in fitted_beams if beam])
        # A blank channel still needs a beam in the header.
        self.beams = [beam if beam and self._job.restoringbeam != "common" else self._widest for beam in fitted_beams]
        self.first = next(channel for channel in result.channels if channel)
        self.noise = np.full((len(self.beams), len(self._job.stokes)), np.nan, np.float32)
        self.cubes: dict[str, Cube] = {}
        self._add_channels()
        self._add_spectral_images()
        self._add_rotation_across_channels()
        self._add_moments()

    @property
    def line(self) -> LineAxis | None:
        """None unless there are several channels."""
        spectrum, observation = self._result.spectrum, self._result.dataset.observation
        if spectrum.count == 1:
            return None
        frequencies = np.array(spectrum.frequencies)
        return LineAxis.of(frequencies, observation.rest_frequency, spectrum.veltype, observation.frequency_frame)

    @property
    def whole_band(self) -> Spectrum:
        """One channel that spans all of them."""
        spectrum = self._result.spectrum
        return Spectrum(float(np.mean(spectrum.frequencies)), abs(spectrum.step) * spectrum.count, 1)

    def true_sky(self, channel: ChannelImage, sky: Sky) -> Sky:
        """With the primary beam divided out."""
        return sky if channel.pb is None else sky.attenuated(channel.pb, self._result.grid, power=-1)

    def _add_channels(self) -> None:
        channels, grid = self._result.channels, self._result.grid
        # The points are drawn on the model's pixels, and also kept exactly, with the pixels beneath them.
        point_rows = []
        beneath_rows = []
        for index, channel in enumerate(channels):
            if not channel:
                continue
            self.noise[index] = channel.noise
            sky = self.true_sky(channel, channel.sky)
            beneath = sky.without_points().on_pixels(grid)
            model = sky.points.on_pixels(grid, channel.support)
            y, x = indices_of(np.asarray(model.any(axis=0)))
            point_rows.append(np.column_stack([np.full(len(sky.points), index), sky.points.flat_table]))
            beneath_rows.append(np.column_stack([np.full(len(y), index), y, x, beneath[:, y, x].T]))
            model += beneath
            for kind, cube in self._of_channel(channel, model, self.beams[index]):
                self._add_plane(kind, cube, index)
        if len(points := np.concatenate(point_rows)):
            exact = ModelPoints(points, np.concatenate(beneath_rows), checksum(self.cubes["model"].data))
            self.cubes["model"] = replace(self.cubes["model"], points=exact)

    def _add_plane(self, kind: str, cube: Cube, index: int) -> None:
        if len(self.beams) == 1:
            self.cubes[kind] = cube
            return
        if kind not in self.cubes:
            self.cubes[kind] = replace(cube, data=Planes((len(self.beams), *cube.data.shape[1:]), self._scratch))
        cast(Planes, self.cubes[kind].data)[index] = cube.data[0]

    def _of_channel(self, channel: ChannelImage, model: Array, beam: Beam) -> Iterator[tuple[str, Cube]]:
        job, grid = self._job, self._result.grid
        pb = np.ones((1, 1), np.float32) if channel.pb is None else channel.pb
        # As in tclean, a negative pblimit blanks nothing.
        blank = np.where(np.isfinite(pb) | (job.pblimit < 0), 1, np.nan).astype(np.float32)[None, None]
        restored = channel.sky.restored(beam, grid)[None]
        restored += channel.residual
        restored *= blank

        def pattern(plane: Callable[[], Array]) -> Cube:
            return self.cube(Deferred((1, len(channel.psf), *grid.shape), plane), "", has_beam=False)

        def primary_beam() -> Array:
            return channel.telescope_beam() if channel.pb is None else channel.pb

        yield "model", self.cube(model[None], "Jy/pixel", has_beam=False)
        yield "image", self.cube(restored, "Jy/beam")
        yield (
            "residual",
            self.cube(channel.residual[None] if channel.pb is None else channel.residual * blank, "Jy/beam"),
        )
        yield "psf", self.cube(channel.psf[None], "Jy/beam")
        yield "pb", pattern(primary_beam)
        yield "mask", pattern(lambda: np.ones(1, bool) if channel.support is None else channel.support)
        sums = self.cube(channel.weights[None, :, None, None], "", has_beam=False)
        yield "sumwt", replace(sums, grid=grid.resized(1, 1))
        if job.mosaic:
            yield "weight", pattern(lambda: primary_beam() ** 2)
        if job.pbcor or job.mosaic:
            yield "image.pbcor", self.cube(restored / pb, "Jy/beam")
        if job.is_polarized:
            maps = polarization_maps(restored, job.stokes, channel.noise[None])
            if channel.spectral and "poli" in channel.spectral.maps:
                maps["poli"] = (channel.spectral.maps["poli"] * blank).astype(np.float32)
            if job.pbcor or channel.pb is not None:
                maps["poli.pbcor"] = maps["poli"] / pb
            for kind, values in maps.items():
                yield kind, self._map(kind, values)
        for kind, errors in channel.errors.items():
            base = kind.removesuffix(".error")
            if base == "model":
                yield kind, self.cube(errors[None] / np.where(np.isfinite(pb), pb, np.inf), "Jy/pixel", has_beam=False)
            else:
                yield kind, self._map(base, errors * blank) if base in _MAPS else self.cube(errors * blank, "Jy/beam")

    def _add_spectral_images(self) -> None:
        """The maps of index and RM of a wide band, and its Taylor terms as tclean names them."""
        job, channel, grid, cubes = self._job, self.first, self._result.grid, self.cubes
        if not (channel.spectral and (channel.spectral.maps or channel.spectral.terms or job.spectral.terms)):
            return
        blank = np.where(np.isfinite(cubes["image"].data[0][None, :1]), 1, np.nan).astype(np.float32)
        for kind, values in channel.spectral.maps.items():
            cubes[kind] = self._map(kind, (values * blank).astype(np.float32))
        for number, (frequency, planes) in enumerate(channel.spectral.bands, start=1):
            spectrum = replace(self._result.spectrum, first=frequency)
            cubes[f"image.band{number}"] = replace(self.cube(planes[None], "Jy/beam"), spectrum=spectrum)
        if job.spectral.terms:
            for kind in ("image", "model", "residual", "psf", "pb", "sumwt"):
                cubes[f"{kind}.tt0"] = cubes[kind]
            if "image.pbcor" in cubes:
                cubes["image.tt0.pbcor"] = cubes["image.pbcor"]
        for order, (sky, residual) in enumerate(channel.spectral.terms, start=1):
            cubes[f"image.tt{order}"] = self.cube((sky.restored(channel.beam, grid) + residual) * blank, "Jy/beam")
            model = self.true_sky(channel, sky).on_pixels(grid)
            cubes[f"model.tt{order}"] = self.cube(model[None], "Jy/pixel", has_beam=False)

    def _add_rotation_across_channels(self) -> None:
        if "pola" not in self.cubes or np.isfinite(self.noise[:, 0]).sum() < FEWEST_RM_CHANNELS:
            return
        restored = np.array(list(self.cubes["image"].data))
        maps = rotation_measure(restored, self._job.stokes, self.noise, self._result.spectrum.frequencies)
        for kind, values in maps.items():
            self.cubes[kind] = replace(self._map(kind, values), spectrum=self.whole_band, beams=[self._widest])

    def _add_moments(self) -> None:
        line, image = self.line, self.cubes["image"]
        if line is None or np.isfinite(self.noise[:, 0]).sum() < _FEWEST_MOMENT_CHANNELS:
            return
        for kind, values in moment_maps((planes[0] for planes in image.data), self.noise[:, 0], line).items():
            cube = self.cube(values[None, None], f"{image.unit}.{line.unit}" if kind == "mom0" else line.unit)
            self.cubes[kind] = replace(cube, stokes=image.stokes[:1], spectrum=self.whole_band, beams=[self._widest])

    def _map(self, kind: str, data: Array) -> Cube:
        unit, stokes_name = _MAPS[kind]
        return replace(self.cube(data, unit), stokes=[stokes_name])

    def cube(self, data: Array | Deferred, unit: str, has_beam: bool = True) -> Cube:
        result = self._result
        return Cube(
            data=data,
            unit=unit,
            stokes=self._job.stokes,
            grid=result.grid,
            spectrum=result.spectrum,
            observation=result.dataset.observation,
            beams=self.beams if has_beam else [],
            history=self._job.history,
        )
