"""From a result to its files."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import cast

import numpy as np

from casapurify.analysis.polarization import polarization_maps, rotation_measure
from casapurify.core.arrays import Array, indices_of
from casapurify.core.beam import Beam
from casapurify.io.images.cube import Cube, Planes, Spectrum
from casapurify.io.images.model_points import ModelPoints, checksum
from casapurify.io.plots.panels import Panel, line_panels, map_panels
from casapurify.run.job import Job
from casapurify.run.pipeline import Result
from casapurify.run.plain_images import PlainImages
from casapurify.run.results import ChannelImage
from casapurify.sky.model import Sky

_DERIVED = {
    "poli": ("Jy/beam", "Plinear"), "polf": ("", "PFlinear"), "pola": ("deg", "Pangle"), "pola0": ("deg", "Pangle"),
    "rm": ("rad/m2", "I"), "rm.error": ("rad/m2", "I"), "rm.complex": ("Jy/beam", "Plinear"), "alpha": ("", "I"),
    "alpha.error": ("", "I"),
}  # fmt: skip
_FEWEST_RM_CHANNELS, _FEWEST_LINE_CHANNELS = 3, 5


class Images(PlainImages):
    """Every output image of a result, by kind. Ranks that hold tiles must all make the same calls."""

    def __init__(self, job: Job, result: Result, scratch: Path | None) -> None:
        super().__init__(job, result)
        self._scratch = scratch
        self.noise = np.full((len(self.beams), len(job.stokes)), np.nan, np.float32)
        self.cubes, self.points, self._beneath = self._make()
        self.cubes.update(self._spectral())
        self.cubes.update(self._rotation())

    def is_in_tiles(self, kind: str) -> bool:
        return self.cubes[kind].data.shape[-2:] != self.cubes[kind].grid.shape

    def whole_on(self, kind: str, rank: int) -> Cube:
        """One that is in tiles is then whole on that rank, and has no pixels on the others."""
        cube = self.cubes[kind]
        return replace(cube, data=self.tile.whole_on(cube.data[0], rank)[None]) if self.is_in_tiles(kind) else cube

    def finished(self, kind: str, rank: int) -> Cube:
        """As that rank writes it."""
        cube = self.whole_on(kind, rank)
        if kind in ("model", "model.tt0") and len(self.points):
            # The points are drawn on the model's pixels, and also kept exactly.
            cube = replace(cube, points=ModelPoints(self.points, self._beneath, checksum(cube.data)))
        return cube

    def picture(self) -> tuple[Cube, float, dict[str, Array], list[Panel]]:
        """For the root: the restored image averaged over the channels, its noise, its polarization, and more panels."""
        image, good = self.cubes["image"], np.flatnonzero(np.isfinite(self.noise[:, 0]))
        mean = reduce(np.add, (image.data[index] for index in good.tolist()))[None]
        mean = mean / np.float32(len(good)) if len(good) > 1 else mean
        noise = np.sqrt(np.sum(self.noise[good] ** 2, axis=0, keepdims=True)) / len(good)
        maps = polarization_maps(mean, self._job.stokes, noise) if "pola" in self.cubes else {}
        found = {kind: cube.data[0][None] for kind, cube in self.cubes.items() if kind in ("alpha", "rm", "pola0")}
        mean = self.tile.whole_on(mean[:, :1], 0)
        maps, found = ({kind: self.tile.whole_on(own, 0) for kind, own in part.items()} for part in (maps, found))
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

    def _make(self) -> tuple[dict[str, Cube], Array, Array]:
        """With the two tables of `ModelPoints`."""
        channels, cubes, points, beneath = self._result.channels, dict[str, Cube](), [], []
        for index, channel in enumerate(channels):
            if not channel:
                continue
            self.noise[index], sky = channel.noise, self.true_sky(channel, channel.sky)
            drawn = channel.canvas.points(sky.points, channel.support)
            y, x = indices_of(np.asarray(drawn.any(axis=0)))
            points.append(np.column_stack([np.full(len(sky.points), index), sky.points.flat_table]))
            pixels = np.column_stack([y, x]) + self.tile.corner
            beneath.append(np.column_stack([np.full(len(y), index), pixels, sky.pixels[:, y, x].T]))
            drawn += sky.pixels
            for kind, cube in self._of_channel(channel, drawn, self.beams[index]):
                if len(channels) == 1:
                    cubes[kind] = cube
                    continue
                if kind not in cubes:
                    cubes[kind] = replace(cube, data=Planes((len(channels), *cube.data.shape[1:]), self._scratch))
                cast(Planes, cubes[kind].data)[index] = cube.data[0]
        return cubes, np.concatenate(points), self.tile.joined(np.concatenate(beneath))

    def _of_channel(self, channel: ChannelImage, model: Array, beam: Beam) -> Iterator[tuple[str, Cube]]:
        job = self._job
        pb = np.ones((1, 1, 1, 1), np.float32) if channel.pb is None else self.tile.cut(channel.pb)[None, None]
        blank = self._blank(channel)
        restored = channel.canvas.restored(channel.sky, beam)[None]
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
        job, channel, canvas, cubes = self._job, self.first, self.first.canvas, self.cubes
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
            found[f"image.tt{order}"] = self._cube((canvas.restored(sky, channel.beam) + residual) * blank, "Jy/beam")
            found[f"model.tt{order}"] = self._cube(
                canvas.model(self.true_sky(channel, sky))[None], "Jy/pixel", beams=False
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
        return sky if channel.pb is None else sky.times(channel.pb, self._result.grid, -1, self.tile)

    def true_skies_on_root(self) -> dict[str, Sky]:
        """Of the first channel's groups."""
        return {group: self.true_sky(self.first, sky).on_root(self.tile) for group, sky in self.first.skies.items()}

    def _derived(self, kind: str, data: Array) -> Cube:
        return replace(self._cube(data, _DERIVED[kind][0]), stokes=[_DERIVED[kind][1]])

    def _whole_band(self) -> Spectrum:
        spectrum = self._result.spectrum
        return Spectrum(float(np.mean(spectrum.frequencies)), abs(spectrum.step) * spectrum.count, 1)
