"""The user's single-dish image, as data and as a view."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam, convolve
from casapurify.errors import DataError
from casapurify.io.images.sky_image import SkyImage
from casapurify.jones.beams.primary_beam import Sampled
from casapurify.jones.beams.term import Beams
from casapurify.model.single_dish import short_spacings
from casapurify.model.store import VisibilityStore
from casapurify.run.inputs.user_images import UserImages

log = logging.getLogger(__name__)

# An image is worth a warning if its frequency differs from the data's by more than this factor.
_SAME_BAND = 1.25


def with_single_dish(
    store: VisibilityStore,
    beams: Beams,
    path: Path,
    support: Array,
    images: UserImages,
    cube_channel: tuple[float, float] | None,
) -> tuple[VisibilityStore, Beams]:
    """The dish's view is the sky within a window that falls off where its image or the array's `support` ends.

    `cube_channel` is the frequency and the width of the channel that is being imaged, or None for a continuum image.
    """
    image, grid, statistics = images.image(path), images.grid, store.statistics
    frequency = statistics.frequency
    if image.beams is None or image.steps is None or "I" not in image.stokes:
        raise DataError(f"The sdimage {path} needs Stokes I, a pixel size and a beam in its header.")
    channel = image.nearest_channel(frequency)
    beam = Beam(*image.beams[channel])
    plane = _mean_over(image, *cube_channel) if cube_channel else image.planes("I", frequency)[0]
    if cube_channel and not plane.any() and image.data.any():
        log.warning("The sdimage is blank, or has no channel, at some frequencies. Those get no short spacings.")
        return store, beams
    with_unit = replace(image, unit=image.unit.strip() or "Jy/beam")
    to_jansky = with_unit.jansky_per_pixel(frequency) * grid.dx * grid.dy / abs(image.steps[0] * image.steps[1])
    values = image.sampled_on(plane, grid, images.centre, order=3) * to_jansky
    covered = support & (image.sampled_on(np.asarray(plane != 0, np.float32), grid, images.centre, order=0) > 0)
    window = np.clip(2 * convolve(covered.astype(np.float32), beam, grid, conserve_flux=True) - 1, 0, 1) * covered
    if not window.max() > 0.5:
        raise DataError(
            f"The sdimage {path} does not cover a few of its beams within this field. Check its coordinates."
        )
    if image.frequencies is not None and not 1 / _SAME_BAND < image.frequencies[channel] / frequency < _SAME_BAND:
        log.warning(
            "The sdimage is at %.4g GHz and is taken as it is, at %.4g GHz.",
            image.frequencies[channel] / 1e9,
            frequency / 1e9,
        )
    data = short_spacings(
        values,
        window,
        beam=beam,
        grid=grid,
        frequency=float(statistics.frequencies[np.abs(statistics.frequencies - frequency).argmin()]),
        planes=len(statistics.weights),
        array_weight=statistics.weight * beams.sensitivity,
    )
    return replace(store, extra=(data,)), beams.with_single_dish(Sampled(window[None], np.zeros(1), grid))


def _mean_over(image: SkyImage, frequency: float, width: float) -> Array:
    """Stokes I, with each plane that is not blank weighted by its overlap with a channel. One plane serves them all."""
    planes = image.data[:, image.stokes.index("I")]
    overlaps = image.overlaps(frequency, width)
    used = [index for index in np.flatnonzero(overlaps) if planes[index].any()]
    if not used:
        return np.zeros(planes.shape[1:], np.float32)
    return np.average(planes[used], axis=0, weights=overlaps[used]).astype(np.float32)
