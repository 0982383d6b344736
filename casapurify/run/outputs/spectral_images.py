"""What a sky's spectra add to a channel's images."""

import logging
import math

import numpy as np

from casapurify.analysis.power_law import INDEX_SIGMAS
from casapurify.core.arrays import Array
from casapurify.errors import ResourceError
from casapurify.imaging.progress import Solution
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.run.results import ChannelImage, SpectralImages
from casapurify.run.verdict.file_faults import ALIGNMENT
from casapurify.sky.band import Band
from casapurify.sky.sky import Sky
from casapurify.spectra.complexity import unfitted_polarization
from casapurify.spectra.depth_cube import DepthModel, depth_cube
from casapurify.spectra.depth_maps import depth_maps
from casapurify.spectra.measurements import residual_term, rm_error_factor, spectral_maps
from casapurify.spectra.renewal import Renewal
from casapurify.spectra.screens import MOST_SCREENS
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
    model = DepthModel(sky, image.beam, image.grid)
    if "rm" in result.maps:
        result.maps |= _in_depth(image, model, limits, result.maps)
    marks = None
    if first.iterated:
        marks = unfitted_polarization(data, sky, limits, width=beam_width(data), sigma=math.sqrt(first.variance))
    if marks is not None:
        result.maps["rm.complex"] = marks
        log.info("rm.complex marks %d pixels where the model leaves polarization unfitted", np.isfinite(marks).sum())
    log.info(
        "The band resolves Faraday depths that are %.3g rad/m² apart, and cannot see emission thicker than %.3g rad/m²",
        band.resolution,
        band.largest_scale,
    )
    result.record["faraday"] = {
        "resolution": band.resolution,
        "largest_depth": band.deepest,
        "searched": limits,
        "largest_scale": band.largest_scale,
        "screens": len(sky.spectra.screens),
        "loss_in_channels": band.lossy,
        "complex_pixels": 0 if marks is None else np.isfinite(marks).sum(),
    }
    if choice.depth_cube:
        depths = _cube_depths(data, band, limits)
        result.depths = depths, depth_cube(data, sky, model, depths)
    return result


def _in_depth(
    image: ChannelImage, model: DepthModel, limits: tuple[float, float], maps: dict[str, Array]
) -> dict[str, Array]:
    """Return the maps of the depths, and the error of `rm` where it is the slope of several."""
    intensity = image.sky.restored(image.beam, image.grid)[0] + image.residual[0]
    found = depth_maps(model, limits, intensity > INDEX_SIGMAS * image.noise[0], float(max(image.noise[1:3])))
    if "rm2" not in found:
        return found
    depths = np.array([found[name] for rank in range(1, MOST_SCREENS + 1) if (name := f"rm{rank}") in found])
    return found | {"rm.error": maps["rm.error"] * rm_error_factor(model.band, maps["rm"], depths)}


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
