"""What a sky's spectra add to a channel's images."""

import logging
import math

import numpy as np

from casapurify.core.arrays import Array
from casapurify.errors import ResourceError
from casapurify.imaging.progress import Solution
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.run.results import ChannelImage, SpectralImages
from casapurify.run.verdict.file_faults import ALIGNMENT
from casapurify.sky.band import Band
from casapurify.sky.sky import Sky
from casapurify.spectra.complexity import depth_cube, unfitted_polarization
from casapurify.spectra.measurements import residual_term, spectral_maps
from casapurify.spectra.renewal import Renewal
from casapurify.spectra.smoothing import beam_width
from casapurify.steps.spectral_terms import SpectralChoice

log = logging.getLogger(__name__)

# What each value of the cube in Faraday depth takes, with the copies that are made as it is written.
_CUBE_BYTES = 40
# The cube has this many depths to the resolution.
_CUBE_OVERSAMPLING = 3


def spectral_images(
    image: ChannelImage, residuals: dict[str, Array], choice: SpectralChoice, data: VisibilityTerm, first: Solution
) -> SpectralImages:
    """`residuals` have the planes of each group of Stokes parameters. `data` and `first` are the first group's."""
    result = SpectralImages()
    for order in range(1, choice.terms or 0):
        result.terms.append(_taylor_term(image.skies, residuals, choice.frequency, order))
    result.record = {"nterms": max(sky.spectra.band.terms if sky.spectra else 1 for sky in image.skies.values())}

    group, sky = next(iter(image.skies.items()))
    # Between files that are out of line, the maps would show the shift and not the spectra.
    if not sky.spectra or image.outcomes[group].verdict.cause == ALIGNMENT:
        return result
    result.maps = spectral_maps(
        sky, residuals[group], noise=image.noise, beam=image.beam, grid=image.grid, frequency=choice.frequency
    )
    band = sky.spectra.band
    if not band.rotating:
        return result

    limits = Renewal(choice.limits).limits(band)
    marks = None
    if first.iterated:
        marks = unfitted_polarization(data, sky, limits, width=beam_width(data), sigma=math.sqrt(first.variance))
    if marks is not None:
        result.maps["rm.complex"] = marks
        log.info("rm.complex marks %d pixels where one RM leaves polarization unfitted", np.isfinite(marks).sum())
    result.record["faraday"] = {
        "resolution": band.resolution,
        "largest_depth": band.deepest,
        "searched": limits,
        "largest_scale": np.pi / band.squares.min(),
        "loss_in_channels": band.lossy,
        "complex_pixels": 0 if marks is None else np.isfinite(marks).sum(),
    }
    if choice.depth_cube:
        depths = _cube_depths(data, band, limits)
        result.depths = depths, depth_cube(data, sky, depths, image.beam)
    return result


def _taylor_term(skies: dict[str, Sky], residuals: dict[str, Array], frequency: float, order: int) -> tuple[Sky, Array]:
    """Return the model and the residual of a term after the first, for all the Stokes parameters."""
    model = Sky.stacked([sky.at(frequency, order) for sky in skies.values()])
    parts = [
        residual_term(sky, residuals[group], frequency, order) if sky.spectra else np.zeros_like(residuals[group])
        for group, sky in skies.items()
    ]
    return model, np.concatenate(parts)


def _cube_depths(data: VisibilityTerm, band: Band, limits: tuple[float, float]) -> Array:
    count = max(int(_CUBE_OVERSAMPLING * np.ptp(limits) / band.resolution), 2) + 1
    if count * data.grid.size * _CUBE_BYTES > data.workers.available_memory():
        raise ResourceError(
            f"A faradaycube of {count} depths does not fit in memory. Bound them with faraday=, and go "
            "on with restart=True."
        )
    return np.linspace(limits[0], limits[1], count)
