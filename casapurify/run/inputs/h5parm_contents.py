"""What the h5parm files of `gaintable` hold: station terms, terms by direction and the ionosphere's RM."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from casapurify.data.solutions import SolutionTable
from casapurify.data.visibilities import Observation
from casapurify.errors import DataError
from casapurify.io.solutions.h5parm import Soltab, read_h5parm
from casapurify.io.solutions.station_soltabs import GAIN_TITLES, station_tables
from casapurify.jones.directions.term import DirectionTerm
from casapurify.jones.faraday_rotation import KnownRotation
from casapurify.run.direction_tables import direction_terms, is_by_direction, rows_of_stations, times_of

_ROTATION = "rotationmeasure"


@dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
    """What can be divided out of the data."""

    tables: list[SolutionTable]
    rotations: list[KnownRotation]


def read_contents(path: Path, observation: Observation) -> Contents:
    solsets = read_h5parm(path)
    shared = [[soltab for soltab in solset.soltabs if not is_by_direction(soltab)] for solset in solsets]
    soltabs = [soltab for of_set in shared for soltab in of_set]
    if unknown := [soltab.title for soltab in soltabs if soltab.title not in (*GAIN_TITLES, _ROTATION)]:
        raise DataError(
            f"{path} has solutions of the kind {unknown[0]!r}, and gaintable takes only amplitude, phase and "
            f"{_ROTATION}. Apply it with DP3's applycal, and image the corrected data."
        )
    if (count := sum(any(soltab.title in GAIN_TITLES for soltab in of_set) for of_set in shared)) > 1:
        raise DataError(f"{path} has {count} solution sets of gains, and gaintable takes one. Split it with LoSoTo.")
    return Contents(
        tables=station_tables(path, [soltab for soltab in soltabs if soltab.title in GAIN_TITLES]),
        rotations=[_rotation(path, soltab, observation) for soltab in soltabs if soltab.title == _ROTATION],
    )


def read_direction_terms(path: Path, observation: Observation) -> list[DirectionTerm]:
    return [term for solset in read_h5parm(path) for term in direction_terms(path, solset, observation)]


def _rotation(path: Path, soltab: Soltab, observation: Observation) -> KnownRotation:
    measures = soltab.along("time", "ant")[:, rows_of_stations(path, soltab, observation)]
    if (blank := np.isnan(measures).all(axis=0)).any():
        raise DataError(f"Every RM of {observation.station_names[blank.argmax()]} in {path} is flagged. Give it one.")
    return KnownRotation(times_of(path, soltab, observation).middles, measures)
