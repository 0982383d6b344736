"""A result's visibilities, written to the Measurement Set."""

from functools import partial

from casapurify.core.arrays import Array
from casapurify.instrument.aperture import Aperture
from casapurify.io.observations import model_column
from casapurify.model.measurement import Fourier
from casapurify.run.pipeline import Result
from casapurify.run.results import ChannelImage
from casapurify.sky.model import Stack


def save_model(result: Result) -> None:
    """Write each channel's model to MODEL_DATA. The ranks of the other tiles only hand theirs to the root."""
    job, is_root = result.job, result.ranks.is_root
    if is_root:
        model_column.add_model_columns(result.dataset)
    for index, channel in enumerate(result.channels):
        skies = [sky.on_root(channel.canvas.tile) for sky in channel.skies.values()] if channel else []
        if channel and is_root:
            part = result.axis.stored_in(index) if result.axis else result.dataset
            predict = partial(_predicted, channel, Stack(skies), job.nthreads)
            model_column.write_model(part, job.stokes, predict)
    if is_root:
        model_column.remove_virtual_models(result.dataset)


def _predicted(
    channel: ChannelImage, sky: Stack, nthreads: int, uvw: Array, frequencies: Array, origins: Array, view: int
) -> Array:
    fourier = Fourier(channel.canvas.grid, uvw, frequencies, nthreads=nthreads)
    return sky.visibilities(Aperture(fourier, channel.mueller, channel.stations, origins, False, channel.beams, view))
