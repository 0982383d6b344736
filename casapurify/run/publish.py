"""From a result to its files."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array, indices_of
from casapurify.data import model_column
from casapurify.data.model_points import ModelPoints, checksum
from casapurify.instrument.aperture import Aperture
from casapurify.operators.measurement import Fourier
from casapurify.products.beam import Beam
from casapurify.products.cube import Cube, Planes, Spectrum
from casapurify.products.panels import Panel, line_panels, map_panels
from casapurify.products.polarization import polarization_maps, rotation_measure
from casapurify.run.job import Job
from casapurify.run.pipeline import Result
from casapurify.run.plain_images import PlainImages
from casapurify.run.results import ChannelImage
from casapurify.sky.model import Sky, Stack

_DERIVED = {
    "poli": ("Jy/beam", "Plinear"), "polf": ("", "PFlinear"), "pola": ("deg", "Pangle"), "pola0": ("deg", "Pangle"),
    "rm": ("rad/m2", "I"), "rm.error": ("rad/m2", "I"), "rm.complex": ("Jy/beam", "Plinear"), "alpha": ("", "I"),
    "alpha.error": ("", "I"),
}  # fmt: skip
_FEWEST_RM_CHANNELS, _FEWEST_LINE_CHANNELS = 3, 5


class Images(PlainImages):
    """Every output image of a result, by kind."""

    def __init__(self, job: Job, result: Result, scratch: Path | None) -> None:
        super().__init__(job, result)
        self._scratch = scratch
        self.noise = np.full((len(self.beams), len(job.stokes)), np.nan, np.float32)
        self.cubes = self._make()
        self.cubes.update(self._spectral())
        self.cubes.update(self._rotation())

    def picture(self) -> tuple[Cube, float, dict[str, Array], list[Panel]]:
        """The restored image averaged over the channels, its noise, its polarization maps, and more panels."""
        image, good = self.cubes["image"], np.flatnonzero(np.isfinite(self.noise[:, 0]))
        mean = reduce(np.add, (image.data[index] for index in good.tolist()))[None]
        mean = mean / np.float32(len(good)) if len(good) > 1 else mean
        noise = np.sqrt(np.sum(self.noise[good] ** 2, axis=0, keepdims=True)) / len(good)
        maps = polarization_maps(mean, self._job.stokes, noise) if "pola" in self.cubes else {}
        found = {kind: cube.data[0][None] for kind, cube in self.cubes.items() if kind in ("alpha", "rm", "pola0")}
        panels, shown = (
            map_panels(found),
            replace(image, data=mean, spectrum=self._whole_band(), beams=[self.beams[good[len(good) // 2]]]),
        )
        if len(good) >= _FEWEST_LINE_CHANNELS and not panels:
            integrated, panels = line_panels(image, self.noise[:, 0])
            scale = integrated.scale * len(good)
            return (
                replace(shown, data=integrated.image[None, None], unit=integrated.unit),
                float(noise[0, 0]) * scale,
                {},
                panels,
            )
        if self.first.spectral and "pola0" in found:
            maps = {
                **maps,
                "pola": found["pola0"],
                "polf": np.where(np.isfinite(found["pola0"]), maps["polf"], np.nan),
                "pola0": found["pola0"],
            }
        return shown, float(noise[0, 0]), maps, panels

    def _make(self) -> dict[str, Cube]:
        channels, cubes, points, beneath = self._result.channels, dict[str, Cube](), [], []
        for index, channel in enumerate(channels):
            if not channel:
                continue
            self.noise[index], sky = channel.noise, self.true_sky(channel, channel.sky)
            drawn = sky.points.on_pixels(self._result.grid, channel.support)
            y, x = indices_of(np.asarray(drawn.any(axis=0)))
            points.append(np.column_stack([np.full(len(sky.points), index), sky.points.flat_table]))
            beneath.append(np.column_stack([np.full(len(y), index), y, x, sky.pixels[:, y, x].T]))
            drawn += sky.pixels
            for kind, cube in self._of_channel(channel, drawn, self.beams[index]):
                if len(channels) == 1:
                    cubes[kind] = cube
                    continue
                if kind not in cubes:
                    cubes[kind] = replace(cube, data=Planes((len(channels), *cube.data.shape[1:]), self._scratch))
                cubes[kind].data[index] = cube.data[0]
        if len(rows := np.concatenate(points)):
            # The points are drawn on the model's pixels, and also kept exactly.
            cubes["model"] = replace(
                cubes["model"], points=ModelPoints(rows, np.concatenate(beneath), checksum(cubes["model"].data))
            )
        return cubes

    def _of_channel(self, channel: ChannelImage, model: Array, beam: Beam) -> Iterator[tuple[str, Cube]]:
        job, grid = self._job, self._result.grid
        pb = np.ones((1, 1, 1, 1), np.float32) if channel.pb is None else channel.pb[None, None]
        blank = self._blank(channel)
        restored = channel.sky.under(beam, grid)[None]
        restored += channel.residual
        restored *= blank
        yield "model", self._cube(model[None], "Jy/pixel", beams=False)
        yield "image", self._cube(restored, "Jy/beam")
        yield from self.plain(channel)
        if job.pbcor or job.mosaic:
            yield "image.pbcor", self._cube(restored / pb, "Jy/beam")
        if {"Q", "U"} <= set(job.stokes):
            for kind, data in polarization_maps(restored, job.stokes, channel.noise[None]).items():
                yield kind, self._derived(kind, data)
        for kind, data in channel.errors.items():
            if (base := kind.partition(".")[0]) == "model":
                yield kind, self._cube(data / np.where(np.isfinite(pb), pb, np.inf), "Jy/pixel", beams=False)
            else:
                yield (
                    kind,
                    self._derived(base, data * blank) if base in _DERIVED else self._cube(data * blank, "Jy/beam"),
                )

    def _rotation(self) -> dict[str, Cube]:
        """From a cube's channels."""
        if "pola" not in self.cubes or np.isfinite(self.noise[:, 0]).sum() < _FEWEST_RM_CHANNELS:
            return {}
        restored, frequencies = np.array(list(self.cubes["image"].data)), self._result.spectrum.frequencies
        return {
            kind: replace(self._derived(kind, data), spectrum=self._whole_band(), beams=[self._widest])
            for kind, data in rotation_measure(restored, self._job.stokes, self.noise, frequencies).items()
        }

    def _spectral(self) -> dict[str, Cube]:
        job, channel, grid, cubes = self._job, self.first, self._result.grid, self.cubes
        if not (channel.spectral and (channel.spectral.maps or channel.spectral.terms or job.spectral.terms)):
            return {}
        blank = np.where(np.isfinite(cubes["image"].data[0][None, :1]), 1, np.nan).astype(np.float32)
        found = {
            kind: self._derived(kind, (own * blank).astype(np.float32)) for kind, own in channel.spectral.maps.items()
        }
        if job.spectral.terms:
            found.update({f"{kind}.tt0": cubes[kind] for kind in ("image", "model", "residual", "psf", "pb", "sumwt")})
            if "image.pbcor" in cubes:
                found["image.tt0.pbcor"] = cubes["image.pbcor"]
        for order, (sky, residual) in enumerate(channel.spectral.terms, start=1):
            found[f"image.tt{order}"] = self._cube((sky.under(channel.beam, grid) + residual) * blank, "Jy/beam")
            found[f"model.tt{order}"] = self._cube(
                self.true_sky(channel, sky).on_pixels(grid)[None], "Jy/pixel", beams=False
            )
        return found

    def depth_cubes(self) -> Iterator[tuple[str, Cube]]:
        """As RM-Tools names them."""
        if (spectral := self.first.spectral) and spectral.depths:
            depths, cube = spectral.depths
            axis = Spectrum(depths[0], depths[1] - depths[0], len(depths), kind="FDEP")
            for kind, part in (("real", np.real), ("im", np.imag), ("tot", np.abs)):
                yield f"fdf_{kind}", replace(self._derived("poli", part(cube)[:, None]), spectrum=axis)

    def true_sky(self, channel: ChannelImage, sky: Sky) -> Sky:
        return sky if channel.pb is None else sky.times(channel.pb, self._result.grid, -1)

    def _derived(self, kind: str, data: Array) -> Cube:
        return replace(self._cube(data, _DERIVED[kind][0]), stokes=[_DERIVED[kind][1]])

    def _whole_band(self) -> Spectrum:
        spectrum = self._result.spectrum
        return Spectrum(float(np.mean(spectrum.frequencies)), abs(spectrum.step) * spectrum.count, 1)


def save_model(result: Result, stokes: str, nthreads: int) -> None:
    """Write each channel's model to MODEL_DATA."""
    model_column.add_model_columns(result.dataset)
    for index, channel in enumerate(result.channels):
        if channel:

            def predict(
                uvw: Array, frequencies: Array, origins: Array, view: int, own: ChannelImage = channel
            ) -> Array:
                fourier = Fourier(result.grid, uvw, frequencies, nthreads=nthreads)
                return Stack(list(own.skies.values())).visibilities(
                    Aperture(fourier, own.mueller, own.stations, origins, False, own.beams, view)
                )

            part = result.axis.stored_in(index) if result.axis else result.dataset
            model_column.write_model(part, stokes, predict)
    model_column.remove_virtual_models(result.dataset)
