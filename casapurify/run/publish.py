"""From a result to its files."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data import model_column
from casapurify.data.model_points import ModelPoints, checksum
from casapurify.instrument.aperture import Aperture
from casapurify.operators.measurement import Fourier
from casapurify.products.beam import Beam
from casapurify.products.cube import Cube, Spectrum
from casapurify.products.polarization import polarization_maps, rotation_measure
from casapurify.run.job import Job
from casapurify.run.pipeline import Result
from casapurify.run.results import ChannelImage
from casapurify.sky.model import Sky, Stack

_DERIVED = {
    "poli": ("Jy/beam", "Plinear"), "polf": ("", "PFlinear"), "pola": ("deg", "Pangle"), "pola0": ("deg", "Pangle"),
    "rm": ("rad/m2", "I"), "rm.error": ("rad/m2", "I"), "rm.complex": ("Jy/beam", "Plinear"), "alpha": ("", "I"),
    "alpha.error": ("", "I"),
}  # fmt: skip
_FEWEST_RM_CHANNELS = 3


class Images:
    """Every output image of a result, by kind."""

    def __init__(self, job: Job, result: Result) -> None:
        self._job, self._result = job, result
        self.filled = [channel for channel in result.channels if channel]
        if job.restoringbeam == "common":
            self._use_common_beam()
        self.noise = self._stack(lambda channel: channel.noise)
        self.cubes = dict(self._make())
        self.cubes.update(self._spectral())

    def continuum(self) -> tuple[Cube, float, dict[str, Array]]:
        """For the picture: the restored image averaged over the channels, its noise and its polarization maps."""
        image, good = self.cubes["image"], np.isfinite(self.noise[:, 0])
        mean = image.data[good].mean(axis=0, keepdims=True)
        noise = np.sqrt(np.sum(self.noise[good] ** 2, axis=0, keepdims=True)) / good.sum()
        maps = polarization_maps(mean, self._job.stokes, noise) if "pola" in self.cubes else {}
        if spectral := self.filled[0].spectral:
            maps.update({kind: self.cubes[kind].data for kind in ("alpha", "rm", "pola0") if kind in spectral.maps})
        beam = self.filled[len(self.filled) // 2].beam
        return replace(image, data=mean, spectrum=self._whole_band(), beams=[beam]), float(noise[0, 0]), maps

    def _make(self) -> Iterator[tuple[str, Cube]]:
        job, grid = self._job, self._result.grid
        pb = self._stack(lambda channel: channel.pb[None]) if job.pb else np.float32(1)  # type: ignore[index]
        # As in tclean, a negative pblimit blanks nothing.
        blank = np.where(np.isfinite(pb) | (job.pblimit < 0), 1, np.nan).astype(np.float32)
        unseen = np.where(np.isfinite(pb), pb, np.inf)
        restored = self._stack(lambda channel: channel.sky.under(channel.beam, grid) + channel.residual) * blank
        yield "model", self._model()
        yield "residual", self._cube(self._stack(lambda channel: channel.residual) * blank, "Jy/beam")
        yield "psf", self._cube(self._stack(lambda channel: channel.psf), "Jy/beam")
        yield "image", self._cube(restored, "Jy/beam")
        yield (
            "pb",
            self._cube(
                np.broadcast_to(self._stack(lambda channel: channel.pattern[None]), restored.shape), "", beams=False
            ),
        )
        yield (
            "sumwt",
            replace(
                self._cube(self._stack(lambda channel: channel.weights[:, None, None]), "", beams=False),
                grid=grid.resized(1, 1),
            ),
        )
        masks = self._stack(
            lambda channel: np.ones((1, *grid.shape)) if channel.support is None else channel.support[None]
        )
        yield "mask", self._cube(np.broadcast_to(np.nan_to_num(masks), restored.shape), "", beams=False)
        if job.mosaic:
            yield (
                "weight",
                self._cube(
                    np.broadcast_to(self._stack(lambda channel: channel.pattern[None] ** 2), restored.shape),
                    "",
                    beams=False,
                ),
            )
        if job.pbcor or job.mosaic:
            yield "image.pbcor", self._cube(restored / pb, "Jy/beam")
        if {"Q", "U"} <= set(job.stokes):
            for kind, data in polarization_maps(restored, job.stokes, self.noise).items():
                yield kind, self._derived(kind, data)
            if len(self.filled) >= _FEWEST_RM_CHANNELS:
                for kind, data in rotation_measure(
                    restored, job.stokes, self.noise, self._result.spectrum.frequencies
                ).items():
                    yield (
                        kind,
                        replace(self._derived(kind, data), spectrum=self._whole_band(), beams=[self._widest_beam()]),
                    )
        for kind in self.filled[0].errors:
            data, base = self._stack(lambda channel, kind=kind: channel.errors[kind]), kind.partition(".")[0]  # type: ignore[misc]
            if base == "model":
                yield kind, self._cube(data / unseen, "Jy/pixel", beams=False)
            else:
                yield (
                    kind,
                    self._derived(base, data * blank) if base in _DERIVED else self._cube(data * blank, "Jy/beam"),
                )

    def _spectral(self) -> dict[str, Cube]:
        job, channel, grid, cubes = self._job, self.filled[0], self._result.grid, self.cubes
        if not channel.spectral:
            return {}
        blank = np.where(np.isfinite(cubes["image"].data[:, :1]), 1, np.nan).astype(np.float32)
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
        if (spectral := self.filled[0].spectral) and spectral.depths:
            depths, cube = spectral.depths
            axis = Spectrum(depths[0], depths[1] - depths[0], len(depths), kind="FDEP")
            for kind, part in (("real", np.real), ("im", np.imag), ("tot", np.abs)):
                yield f"fdf_{kind}", replace(self._derived("poli", part(cube)[:, None]), spectrum=axis)

    def true_sky(self, channel: ChannelImage, sky: Sky) -> Sky:
        return sky if channel.pb is None else sky.times(channel.pb, self._result.grid, -1)

    def _model(self) -> Cube:
        """The true sky, with the points drawn on the pixels and also kept exactly."""
        grid, points, beneath = self._result.grid, [], []

        def drawn(channel: ChannelImage) -> Array:
            sky = self.true_sky(channel, channel.sky)
            if not len(sky.points):
                return sky.pixels
            index, image = self._result.channels.index(channel), sky.points.on_pixels(grid, channel.support)
            y, x = np.nonzero(image.any(axis=0))
            points.append(np.column_stack([np.full(len(sky.points), index), sky.points.flat_table]))
            beneath.append(np.column_stack([np.full(len(y), index), y, x, sky.pixels[:, y, x].T]))
            return sky.pixels + image

        cube = self._cube(self._stack(drawn), "Jy/pixel", beams=False)
        if not points:
            return cube
        return replace(cube, points=ModelPoints(np.concatenate(points), np.concatenate(beneath), checksum(cube.data)))

    def _stack(self, part: Callable[[ChannelImage], Array]) -> Array:
        """(channel, …), with NaN for a channel that has no data."""
        planes = {index: part(channel) for index, channel in enumerate(self._result.channels) if channel}
        stack = np.full((len(self._result.channels), *next(iter(planes.values())).shape), np.nan, np.float32)
        for index, plane in planes.items():
            stack[index] = plane
        return stack

    def _cube(self, data: Array, unit: str, beams: bool = True) -> Cube:
        result = self._result
        # A blank channel still needs a beam in the header.
        own = [channel.beam if channel else self._widest_beam() for channel in result.channels] if beams else []
        return Cube(
            data,
            unit,
            self._job.stokes,
            result.grid,
            result.spectrum,
            result.dataset.observation,
            own,
            history=self._job.history,
        )

    def _derived(self, kind: str, data: Array) -> Cube:
        return replace(self._cube(data, _DERIVED[kind][0]), stokes=[_DERIVED[kind][1]])

    def _whole_band(self) -> Spectrum:
        spectrum = self._result.spectrum
        return Spectrum(float(np.mean(spectrum.frequencies)), abs(spectrum.step) * spectrum.count, 1)

    def _widest_beam(self) -> Beam:
        return max((channel.beam for channel in self.filled), key=lambda beam: beam.area)

    def _use_common_beam(self) -> None:
        widest = self._widest_beam()
        for channel in self.filled:
            channel.beam = widest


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
