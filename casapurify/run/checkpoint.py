"""The state that lets a run go on: saved while it works, and read from its outputs once it has finished."""

import json
import logging
import shutil
import time
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from casapurify.core.arrays import Array
from casapurify.core.packed_image import PackedImage
from casapurify.core.version import FORMAT_VERSION
from casapurify.errors import OutputError
from casapurify.imaging.method import Progress
from casapurify.io.images.image_reader import read_image
from casapurify.io.images.sky_image import SkyImage
from casapurify.io.output_set import OutputSet
from casapurify.run.start_model import stored_spectra
from casapurify.sky.model import Sky
from casapurify.sky.points import Points
from casapurify.sky.storage import arrays_of, sky_of

log = logging.getLogger(__name__)

# Saves are this many seconds apart at least, and take at most half a percent of the run.
_LEAST_INTERVAL, _PATIENCE = 2.0, 200
_COUNTERS = ("rounds", "iterations", "major_cycles", "reweightings")


def progress_record(progress: Progress) -> dict[str, Any]:
    """All but the model, as plain data."""
    delta = None if progress.delta is None else [float(value) for value in progress.delta]
    return {**{name: getattr(progress, name) for name in _COUNTERS}, "delta": delta, "history": progress.history}


def _progress(sky: Sky, record: dict[str, Any]) -> Progress:
    delta = None if record["delta"] is None else np.array(record["delta"])
    return Progress(sky, delta=delta, history=record["history"], **{name: record[name] for name in _COUNTERS})


def _write(path: Path, arrays: dict[str, Array | PackedImage]) -> None:
    """As `np.savez`, but with no whole copy of an image."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, own in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                header = {"descr": npy.dtype_to_descr(own.dtype), "fortran_order": False, "shape": own.shape}
                npy.write_array_header_1_0(file, header)
                for part in own.strips() if isinstance(own, PackedImage) else [own]:
                    file.write(np.ravel(part).view(np.uint8).data)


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

    `geometry` is what must be the same for a model to carry over.
    """

    def __init__(self, outputs: OutputSet, geometry: dict[str, Any]) -> None:
        self._outputs, self._folder, self.geometry = outputs, outputs.path("state"), geometry
        self._due = time.monotonic() + _LEAST_INTERVAL
        self._unsaved: dict[tuple[int, str], tuple[dict[str, Any], dict[str, Array | PackedImage]]] = {}

    def offer(self, channel: int, stokes: str, progress: Progress, pixels: Array | PackedImage) -> None:
        """`pixels` are the whole field's, where those of the `progress` may be a tile."""
        self._unsaved[channel, stokes] = progress_record(progress), {**arrays_of(progress.sky), "model": pixels}
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        began = time.monotonic()
        try:
            for (channel, stokes), (counts, arrays) in self._unsaved.items():
                self._folder.mkdir(parents=True, exist_ok=True)
                partial = self._folder / f"{channel}-{stokes}.partial.npz"
                record = {"format_version": FORMAT_VERSION, "geometry": self.geometry, **counts}
                _write(partial, {"record": np.array(json.dumps(record)), **arrays})
                partial.replace(self._folder / f"{channel}-{stokes}.npz")
        except OSError as error:
            log.warning("Cannot save the state in %s: %s", self._folder, error.strerror)
        self._unsaved.clear()
        self._due = time.monotonic() + max(_LEAST_INTERVAL, _PATIENCE * (time.monotonic() - began))

    def discard(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def load(self, channel: int, stokes: str, seen: Callable[[Sky], Sky]) -> Progress | None:
        """The newest state there is. Finished outputs hold the true sky, which `seen` turns into the apparent one."""
        saved, summary_path = self._folder / f"{channel}-{stokes}.npz", self._outputs.path("summary.json")
        try:
            if saved.exists():
                with np.load(saved) as file:
                    record = self._checked(json.loads(str(file["record"])))
                    return _progress(sky_of(file, stokes), record)
            if not self._outputs.existing():
                return None
            summary = self._checked(json.loads(summary_path.read_text()))
        except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
            raise OutputError(
                f"Cannot go on from {self._outputs.path('*')}: {error}. Use overwrite=True to start afresh."
            ) from error
        image = self._model
        sky = Sky.of_pixels(image.data[channel])
        if image.points:
            pixels, rows = image.points.split(sky.pixels, channel)
            sky = Sky(pixels, Points.from_flat_table(rows))
        sky = seen(self._spectra.get(stokes) or sky.planes([image.stokes.index(name) for name in stokes]))
        record = summary["state"].get(f"{channel}-{stokes}")
        return _progress(sky, record) if record else Progress(sky)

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
            old = record["geometry"].get(name, value)
            same = old == value if isinstance(value, str) else np.allclose(old, value, rtol=1e-9, atol=0)
            if not same:
                raise ValueError(f"their {name} is {old}, not {value}")
        return record
