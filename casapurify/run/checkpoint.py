"""The state that lets a run go on: saved while it works, and read from its outputs once it has finished."""

import json
import logging
import shutil
import time
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from casapurify.core.grid import Grid
from casapurify.core.version import FORMAT_VERSION
from casapurify.errors import OutputError, ParameterError
from casapurify.imaging.progress import Progress
from casapurify.io.images.image_reader import read_image
from casapurify.io.images.sky_image import SkyImage
from casapurify.io.output_set import OutputSet
from casapurify.run.stored_spectra import stored_spectra
from casapurify.sky.component import Component
from casapurify.sky.pixels import Pixels
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky
from casapurify.sky.source import Source

log = logging.getLogger(__name__)

# Saves are this many seconds apart at least, and so many times as far apart as one takes.
_LEAST_INTERVAL = 2.0
_PATIENCE = 200
_COUNTERS = ("rounds", "iterations", "major_cycles", "reweightings")


def progress_record(progress: Progress) -> dict[str, Any]:
    """All but the pixels and the points, as plain data."""
    record = {name: getattr(progress, name) for name in _COUNTERS}
    record["delta"] = None if progress.delta is None else [float(value) for value in progress.delta]
    record["history"] = progress.history
    if progress.smearing:
        record["smearing"] = progress.smearing
    if progress.sky.sources:
        record["components"] = list(map(component_record, progress.sky.sources))
    return record


def component_record(component: Component) -> dict[str, Any]:
    return {"kind": type(component).__name__, **{name: array.tolist() for name, array in component.arrays().items()}}


def stored_geometry(outputs: OutputSet) -> dict[str, Any]:
    """Of what a restart would go on from, if anything. `Checkpoint.load` reports a file that cannot be read."""
    with suppress(OSError, ValueError, KeyError, zipfile.BadZipFile):
        for path in outputs.path("state").glob("*.npz"):
            with np.load(path) as file:
                return json.loads(str(file["record"]))["geometry"]
        return json.loads(outputs.path("summary.json").read_text())["geometry"]
    return {}


class Checkpoint:
    """`<imagename>.state/` holds one file for each channel and group of Stokes parameters.

    `geometry` is what must be the same for a model to carry over, and the name of the primary beam.
    """

    def __init__(self, outputs: OutputSet, geometry: dict[str, Any]) -> None:
        self.geometry = geometry
        self._outputs = outputs
        self._folder = outputs.path("state")
        self._due = time.monotonic() + _LEAST_INTERVAL
        self._unsaved: dict[tuple[int, str], tuple[dict[str, Any], Sky]] = {}

    def offer(self, channel: int, stokes: str, progress: Progress) -> None:
        """It is saved now if a save is due."""
        self._unsaved[channel, stokes] = progress_record(progress), progress.sky
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        began = time.monotonic()
        try:
            for (channel, stokes), (record, sky) in self._unsaved.items():
                self._folder.mkdir(parents=True, exist_ok=True)
                unfinished = self._folder / f"{channel}-{stokes}.partial.npz"
                record = {"format_version": FORMAT_VERSION, "geometry": self.geometry, **record}
                np.savez(unfinished, record=json.dumps(record), **sky.arrays())  # type: ignore[arg-type]
                unfinished.replace(self._folder / f"{channel}-{stokes}.npz")
        except OSError as error:
            log.warning("Cannot save the state in %s: %s", self._folder, error.strerror)
        self._unsaved.clear()
        self._due = time.monotonic() + max(_LEAST_INTERVAL, _PATIENCE * (time.monotonic() - began))

    def discard(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def load(
        self, channel: int, stokes: str, *, apparent: Callable[[Sky], Sky], sources: Sequence[Source], grid: Grid
    ) -> Progress | None:
        """The newest state there is, with the user's `sources` as they were fitted then.

        Finished outputs that were made with a primary beam hold the true sky, which `apparent` turns into the one that
        is solved for.
        """
        saved = self._folder / f"{channel}-{stokes}.npz"
        try:
            if saved.exists():
                with np.load(saved) as file:
                    record = self._checked(json.loads(str(file["record"])))
                    return _progress(Sky.from_arrays(file, stokes).with_others(_as_fitted(sources, record)), record)
            if not self._outputs.existing():
                return None
            summary = self._checked(json.loads(self._outputs.path("summary.json").read_text()))
        except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
            raise OutputError(
                f"Cannot go on from {self._outputs.path('*')}: {error}. Use overwrite=True to start afresh."
            ) from error
        record = summary["state"].get(f"{channel}-{stokes}", {})
        sources = _as_fitted(sources, record)
        with_spectra = self._spectra.get(stokes)
        sky = with_spectra or self._flat_model(channel, stokes)
        # Older summaries do not name their beam.
        if summary["geometry"].get("pb", True):
            sky = apparent(sky)
        elif with_spectra and self.geometry["pb"]:
            log.warning(
                "The stored spectra were fitted without a primary beam, so they hold its change over the band. They "
                "are right only after further iterations."
            )
        # The model image has the sources drawn on it.
        if "components" in record and not with_spectra:
            sky = sky.with_image(sky.image - sum(source.on_pixels(grid) for source in sources))
        sky = sky.with_others(sources)
        return _progress(sky, record) if record else Progress(sky)

    def _flat_model(self, channel: int, stokes: str) -> Sky:
        model = self._model
        sky = Sky.of(Pixels(model.data[channel]))
        if model.points:
            image, point_table = model.points.split(sky.image, channel)
            sky = Sky.of(Pixels(image), Points.from_flat_table(point_table))
        return sky.mixed(np.eye(len(model.stokes))[[model.stokes.index(name) for name in stokes]])

    @cached_property
    def _model(self) -> SkyImage:
        return read_image(self._outputs.path("model" if self._outputs.path("model").exists() else "model.fits"))

    @cached_property
    def _spectra(self) -> dict[str, Sky]:
        return stored_spectra(self._model)

    def _checked(self, record: dict[str, Any]) -> dict[str, Any]:
        if record["format_version"] > FORMAT_VERSION:
            raise ValueError("a newer casapurify wrote them")
        for name, value in self.geometry.items():
            if name in ("pb", "pbflip"):
                continue
            old = record["geometry"].get(name, value)
            is_same = old == value if isinstance(value, str) else np.allclose(old, value, rtol=1e-9, atol=0)
            if not is_same:
                raise ValueError(f"their {name} is {old}, not {value}")
        return record


def _progress(sky: Sky, record: dict[str, Any]) -> Progress:
    delta = None if record["delta"] is None else np.array(record["delta"])
    counters = {name: record[name] for name in _COUNTERS}
    return Progress(sky, delta=delta, history=record["history"], smearing=record.get("smearing", {}), **counters)


def _as_fitted(sources: Sequence[Source], record: dict[str, Any]) -> list[Source]:
    """Only the user's call can give a source's class, so a restart must name the same ones."""
    if not (stored := record.get("components")):
        return list(sources)
    kinds = [entry["kind"] for entry in stored]
    if kinds != [type(source).__name__ for source in sources]:
        raise ParameterError(
            f"The run that this one goes on from had the components {', '.join(kinds)}. Give the same ones, or use "
            "overwrite=True to start afresh."
        )
    return [
        replace(source, **{name: entry[name] for name in source.arrays()})
        for source, entry in zip(sources, stored, strict=True)
    ]
