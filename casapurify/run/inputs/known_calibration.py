"""The calibration that a job applies as it reads."""

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from casapurify.data.stokes import hands_of
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError, ParameterError
from casapurify.io.observations.dataset import Dataset
from casapurify.io.observations.source import SpectralWindow
from casapurify.io.solutions.casa_table import read_casa_table
from casapurify.jones.directions.source_gains import SourceGains
from casapurify.jones.directions.term import DirectionTerm
from casapurify.jones.station.feeds import can_be_turned
from casapurify.jones.tables import CASA_ORDER, KnownCalibration, solutions_for, station_numbers
from casapurify.run.job import Job

if TYPE_CHECKING:
    from casapurify.run.inputs.h5parm_contents import Contents

log = logging.getLogger(__name__)


def with_known_calibration(dataset: Dataset, job: Job) -> Dataset:
    """CASA's tables are put in its order, and any h5parm files follow them."""
    if not (job.gaintable or job.parang):
        return dataset
    feeds = job.calibration.feeds(dataset.observation, dataset.correlations)
    windows = {piece.window for piece in dataset.pieces}
    if job.parang and not any(can_be_turned(window.correlations) for window in windows):
        present = ", ".join(sorted(dataset.correlations))
        raise DataError(f"parang needs circular feeds or all four linear correlations, not {present}. Leave it out.")
    tables, rotations = [], []
    for path in job.gaintable:
        if _is_casa_table(path):
            of_file = [read_casa_table(path)]
        else:
            contents = _read_h5parm(path, dataset.observation)
            of_file = contents.tables
            rotations += contents.rotations
            if contents.rotations:
                _check_rotation(path, windows)
        for table in of_file:
            known = station_numbers(table, feeds) >= 0
            if not known.any():
                raise DataError(f"{path} names none of the data's stations: it has {', '.join(table.stations[:4])}…")
            if not known.all():
                names = [name for name, has in zip(dataset.observation.station_names, known, strict=True) if not has]
                log.warning("%s has no solutions for %s, so any data of theirs are left out.", path, ", ".join(names))
            for window in windows:
                solutions_for(table, window)
                if table.letter == "D" and not hands_of(window.correlations):
                    raise DataError(f"The D-terms of {path} need the feeds' own correlations. Leave that table out.")
            tables.append(table)
        log.info("Applying %s", path)
    tables.sort(key=lambda table: len(CASA_ORDER) if table.is_stepped else CASA_ORDER.index(table.letter))
    dataset = dataset.with_correction(KnownCalibration(tables, feeds, dataset.has_mixed_feeds, job.parang))
    for rotation in rotations:
        dataset = dataset.with_correction(rotation)
    return dataset


def known_direction_terms(job: Job, observation: Observation) -> tuple[DirectionTerm, ...]:
    """They cannot be divided out of the data, so the model is observed through them."""
    paths = [path for path in job.gaintable if not _is_casa_table(path)]
    if not paths:
        return ()
    # h5py is slow to load.
    from casapurify.run.inputs.h5parm_contents import read_direction_terms

    terms = tuple(term for path in paths for term in read_direction_terms(path, observation))
    if job.deconvolves and not job.method.points and any(isinstance(term, SourceGains) for term in terms):
        raise ParameterError("The peeled gains in gaintable hold only for points. Leave out points=False.")
    return terms


def _check_rotation(path: Path, windows: Iterable[SpectralWindow]) -> None:
    for window in windows:
        if not can_be_turned(window.correlations):
            present = ", ".join(window.correlations)
            raise DataError(f"The RMs of {path} need circular feeds or four linear correlations, not {present}.")


def _is_casa_table(path: Path) -> bool:
    return (path / "table.dat").is_file()


def _read_h5parm(path: Path, observation: Observation) -> "Contents":
    if not path.is_file():
        raise DataError(f"gaintable has {path}, which is neither a CASA table nor a file. Check its name.")
    # h5py is slow to load.
    from casapurify.run.inputs.h5parm_contents import read_contents

    return read_contents(path, observation)
