"""What a sky's spectra add to a channel's images."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.memory import available_memory
from casapurify.errors import ResourceError
from casapurify.imaging.method import Solution
from casapurify.run.group_solver import GroupSolver
from casapurify.run.results import ChannelImage, SpectralImages
from casapurify.sky.model import Sky
from casapurify.spectra.complexity import depth_cube, unfitted
from casapurify.spectra.measurements import residual_term, spectral_maps
from casapurify.spectra.renewal import Renewal
from casapurify.steps.spectral_terms import SpectralChoice

_CUBE_BYTES = 40


def spectral_images(
    image: ChannelImage, residuals: dict[str, Array], choice: SpectralChoice, solver: GroupSolver, first: Solution
) -> SpectralImages:
    """`residuals` have each group's planes, and `first` is the first group's solution."""
    (group, sky), frequency, result = next(iter(image.skies.items())), choice.frequency, SpectralImages()
    tile = image.canvas.tile
    drawn = {name: own.with_maps_on(tile.window) for name, own in image.skies.items()}
    for order in range(1, choice.terms or 0):
        model = Sky.stacked([own.at(frequency, order) for own in drawn.values()])
        parts = [
            residual_term(own, residuals[name], frequency, order) * bool(own.spectra) for name, own in drawn.items()
        ]
        result.terms.append((model, np.concatenate(parts)))
    result.record = {"nterms": max(own.spectra.band.terms if own.spectra else 1 for own in image.skies.values())}
    if not sky.spectra:
        return result
    band, likelihood = sky.spectra.band, solver.part(group, sky)
    result.maps = spectral_maps(drawn[group], residuals[group], image.noise, image.beam, image.canvas, frequency)
    if band.rotating:
        limits = Renewal(choice.limits).limits(band)
        result.record["faraday"] = {
            "resolution": band.resolution, "largest_depth": band.deepest, "searched": limits,
            "largest_scale": np.pi / band.squares.min(), "loss_in_channels": band.lossy, "complex_pixels": 0,
        }  # fmt: skip
        marks = (
            unfitted(likelihood, sky, limits, solver.width, float(np.sqrt(first.variance))) if first.iterated else None
        )
        if marks is not None:
            result.maps["rm.complex"] = tile.cut(marks)
            result.record["faraday"]["complex_pixels"] = np.isfinite(marks).sum()
        if choice.depth_cube:
            depths = np.linspace(limits[0], limits[1], max(int(3 * np.ptp(limits) / band.resolution), 2) + 1)
            if len(depths) * likelihood.grid.size * _CUBE_BYTES > available_memory():
                raise ResourceError(
                    f"A faradaycube of {len(depths)} depths does not fit in memory. Bound them with faraday=, and go "
                    "on with restart=True."
                )
            result.depths = depths, depth_cube(likelihood, sky, depths, image.beam)
    return result
