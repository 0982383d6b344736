"""Opening a job's visibilities, and checking that they hold what it asks for."""

import logging
from dataclasses import replace

import numpy as np

from casapurify.core.grid import LIGHT_SPEED
from casapurify.data.statistics import DataStatistics
from casapurify.data.stokes import hands_of, is_measured
from casapurify.errors import DataError, ParameterError
from casapurify.io.images.beam_cubes import is_beam_pattern
from casapurify.io.observations import model_column
from casapurify.io.observations.dataset import Dataset, open_dataset
from casapurify.jones.beams.primary_beam import TELESCOPE, is_model
from casapurify.run.inputs.known_calibration import with_known_calibration
from casapurify.run.job import Job
from casapurify.run.outputs.calibrated_data import check_outputvis

log = logging.getLogger(__name__)

# A search in Faraday depth spans at most this many widths of the RM spread function.
_MOST_DEPTHS = 10_000


def open_inputs(job: Job) -> Dataset:
    dataset = open_dataset(job.inputs, job.datacolumn, job.phasecenter, job.mosaic or None)
    windows = [piece.window for piece in dataset.pieces]
    present = ", ".join(sorted(dataset.correlations))
    for name in reversed(job.stokes):
        if not any(is_measured(name, window.correlations, job.stokes, job.joint) for window in windows):
            need = "" if name == "I" else ": it needs the cross-hands or both parallel hands, in one window (spw)"
            raise DataError(
                f"Stokes {name} cannot be made from the correlations {present}{need}. "
                "Image what they measure with tpurify, such as stokes='I'."
            )
    if job.calibration.leakage and not all(hands_of(window.correlations) for window in windows):
        raise DataError(f"leakage needs the feeds' own correlations, and these data hold {present}. Leave leakage out.")
    x_is_east = any(piece.source.x_is_east and "XX" in piece.window.correlations for piece in dataset.pieces)
    if x_is_east and {"Q", "U"} & set(job.stokes):
        log.warning("The file says that its X feed points east. X is taken as north, so check the sign of Q and U.")
    if job.savemodel:
        model_column.check_writable(dataset)
    if job.outputvis:
        check_outputvis(job.outputvis, job, dataset)
    return with_known_calibration(dataset, job)


def as_mosaic(job: Job, dataset: Dataset) -> Job:
    """With a primary beam, if the data have several pointings."""
    pointings = len(dataset.views.pointings)
    if pointings == 1:
        return job
    if job.mueller is not None or (job.pb and not (is_model(job.pb) or is_beam_pattern(job.pb))):
        raise ParameterError(
            f"The data have {pointings} pointings, and {'an image as pb' if job.mueller is None else 'mueller'} can "
            "describe only one. Choose it with field=, or leave that out."
        )
    log.info("A mosaic of %d pointings", pointings)
    return replace(job, pb=job.pb or TELESCOPE, mosaic=True)


def check_statistics(statistics: DataStatistics, job: Job) -> None:
    if not statistics.count:
        uvranges = dict.fromkeys(selection.uvrange for _, selection in job.inputs if selection.uvrange)
        outside = "".join(f", outside uvrange={uvrange!r}" for uvrange in uvranges)
        raise DataError(
            f"There is nothing to image: every selected sample is flagged, an autocorrelation{outside}, exactly zero, "
            "not finite or without a positive weight. Check the flags, the weights and the selection."
        )
    for name, weight in zip(job.stokes, statistics.weights, strict=True):
        if not weight > 0:
            raise DataError(
                f"Stokes {name} has no data: the correlations that measure it (cross-hands, or both parallel hands) "
                "are all flagged. Leave it out of stokes, with tpurify."
            )
    if not statistics.signal[0] and (job.stokes[0] == "I" or not statistics.signal.any()):
        raise DataError(f"Every visibility of Stokes {job.stokes[0]} is zero. Check datacolumn.")
    terms, channels = job.spectral.terms, len(statistics.frequencies)
    if terms and terms > channels:
        raise ParameterError(f"nterms={terms} needs as many frequencies, and the data have {channels}. Lower it.")
    if limits := job.spectral.limits:
        widths_per_rm = np.ptp((LIGHT_SPEED / statistics.frequencies) ** 2) / (2 * np.sqrt(3))
        if np.ptp(limits) * widths_per_rm > _MOST_DEPTHS:
            raise ParameterError(
                f"faraday spans more than {_MOST_DEPTHS:,} times this band's resolution in RM. Give a range that is "
                f"narrower than {_MOST_DEPTHS / widths_per_rm:.3g} rad/m²."
            )
