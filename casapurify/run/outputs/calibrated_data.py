"""The calibrated copy of a job's data."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from casapurify.errors import OutputError
from casapurify.io.observations.calibrated_ms import write_calibrated_copy
from casapurify.io.observations.dataset import Dataset
from casapurify.io.observations.measurement_set import MeasurementSet
from casapurify.io.observations.uvfits_writer import check_fits_uvfits, write_uvfits
from casapurify.io.output_set import SUFFIXES, OutputSet
from casapurify.jones.tabulation import Tabulation
from casapurify.run.job import Job
from casapurify.simulate.ms_writer import write_measurement_set

_CHUNK_SAMPLES = 1 << 20


def check_outputvis(path: Path, job: Job, dataset: Dataset) -> None:
    """Raise before the imaging starts if the copy could not be written after it."""
    target, outputs = path.resolve(), OutputSet(job.imagename)
    for other in (*(file for file, _ in job.inputs), *job.gaintable, *map(outputs.path, SUFFIXES)):
        if target.is_relative_to(other.resolve()) or other.resolve().is_relative_to(target):
            raise OutputError(f"outputvis={str(path)!r} would overwrite {other}. Choose another name.")
    if os.path.lexists(path):
        if not (job.overwrite or job.restart):
            raise OutputError(f"{path} exists. Use overwrite=True to replace it, or another outputvis.")
        if not (path.is_file() if _is_uvfits(path) else (path / "DATA_DESCRIPTION").is_dir()):
            raise OutputError(f"{path} exists and holds no visibilities, so it is not replaced. Change outputvis.")
    folder = next(parent for parent in target.parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise OutputError(f"Cannot write in {folder}: it is not a writable folder. Choose another outputvis.")
    if not _is_copy(path, dataset) and len(dataset.views.pointings) > 1:
        raise OutputError("For a mosaic, outputvis needs one Measurement Set as vis, and must be one. Use applycal.")
    if _is_uvfits(path):
        check_fits_uvfits(dataset)


@contextmanager
def writing_outputvis(path: Path, dataset: Dataset, tabulation: Tabulation | None) -> Iterator[None]:
    """The copy is made on entering, and takes its place on leaving without an error."""
    if tabulation:
        dataset = dataset.with_correction(tabulation.correction)
    path.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".outputvis-", dir=path.parent) as folder:
        staged = Path(folder) / "new"
        if _is_copy(path, dataset):
            write_calibrated_copy(staged, dataset)
        elif _is_uvfits(path):
            write_uvfits(staged, dataset, list(dataset.read(_CHUNK_SAMPLES)))
        else:
            width = float(dataset.pieces[0].window.widths[0])
            write_measurement_set(staged, dataset.observation, list(dataset.read(_CHUNK_SAMPLES)), width)
        yield
        if os.path.lexists(path):
            path.rename(Path(folder) / "old")
        staged.rename(path)


def _is_uvfits(path: Path) -> bool:
    return path.suffix.lower() in (".uvfits", ".fits", ".uvf")


def _is_copy(path: Path, dataset: Dataset) -> bool:
    first, *others = dict.fromkeys(piece.source for piece in dataset.pieces)
    return isinstance(first, MeasurementSet) and not others and not _is_uvfits(path)
