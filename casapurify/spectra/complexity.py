"""Where one Faraday screen does not describe the sky, and the cube in Faraday depth that shows why."""

from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import LIGHT_SPEED
from casapurify.data.products import Products
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.band import Band
from casapurify.sky.pixels import Pixels
from casapurify.sky.sky import Sky
from casapurify.spectra.faraday import Sightlines, q_and_u_of

# What is left in Faraday depth must be this many σ, which noise does not reach at any place or depth.
_SIGMAS = 7.0
# It must be this share of the place's polarization, or it hardly matters.
_SHARE_OF_PLACE = 0.03
# It must be this share of the highest that is left anywhere, whose sidelobes it could be.
_SIDELOBES = 0.3
# A residual is noise-like, so this accuracy is far below its noise.
_ACCURACY = 1e-3


def unfitted_polarization(
    data: VisibilityTerm, sky: Sky, limits: tuple[float, float], *, width: float, sigma: float
) -> Array | None:
    """Return the residual's peak in Faraday depth, (y, x) in Jy/beam, around the places where it is real.

    It is NaN elsewhere, and None if it is real nowhere. `width` is the beam's deviation in pixels.
    """
    assert sky.spectra
    grid = data.grid
    lines = Sightlines.of(data, sky, sky.spectra.band, width=width, sigma=sigma, rough=False)
    peaks = np.abs(lines.synthesis(lines.residual, lines.trial_depths(limits))).max(axis=0)
    least_anywhere = max(_SIGMAS * sigma, _SIDELOBES * peaks.max(initial=0))
    least = np.maximum(_SHARE_OF_PLACE * np.abs(lines.model).mean(axis=0), least_anywhere)
    marked = (peaks > least) & grid.contains(lines.places)
    if not marked.any():
        return None
    image = np.full(grid.shape, np.nan, np.float32)
    reach = lines.spacing // 2 + 1
    for y, x, peak in zip(*grid.nearest(lines.places[marked]), peaks[marked], strict=True):
        box = image[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
        np.fmax(box, peak, out=box)
    return image


def depth_cube(data: VisibilityTerm, sky: Sky, depths: Array, beam: Beam) -> Array:
    """Return Q + iU at ⟨λ²⟩ as (depth, y, x), in Jy/beam/RMSF.

    It is the model, restored with the beam and a Gaussian RMSF, plus the RM synthesis of the residual.
    """
    assert sky.spectra
    cube = _residual_cube(data.less(sky), sky.spectra.band, depths)
    for plane, depth in zip(cube, depths, strict=True):
        q, u = _sky_at_depth(sky, depth).restored(beam, data.grid)
        plane += q + 1j * u
    return cube


def _residual_cube(remainder: VisibilityTerm, band: Band, depths: Array) -> Array:
    """Return Σ over the channels of (Q + iU)·exp(−2iφ(λ² − ⟨λ²⟩)), from each channel's weighted dirty image."""
    cube = np.zeros((len(depths), *remainder.grid.shape), np.complex64)
    statistics = remainder.statistics

    def add(chunk: Products) -> None:
        weighted = chunk.to_stokes(chunk.data * chunk.weights)
        scale = np.float32(chunk.unit / remainder.weight * statistics.weight / statistics.weights[1])
        window = remainder.equation.window(chunk.view)
        for channel, frequency in enumerate(chunk.frequencies.tolist()):
            q, u = _channel_image(remainder, chunk, frequency, weighted[..., channel : channel + 1]) * scale
            image = q + 1j * u
            turns = np.exp(-2j * depths * ((LIGHT_SPEED / frequency) ** 2 - band.mean_square)).astype(np.complex64)
            for plane, turn in zip(cube, turns, strict=True):
                plane[window] += turn * image

    return remainder.samples.accumulate(add, cube)[0]


def _channel_image(data: VisibilityTerm, chunk: Products, frequency: float, weighted: Array) -> Array:
    """Return Q and U of the dirty image of one channel's values (Stokes, row, 1), on the window that the chunk sees."""
    equation = data.equation
    window = equation.window(chunk.view)
    rows = replace(chunk, frequencies=np.array([frequency]))
    transform = equation.backend.of_pixels(data.grid, rows, accuracy=_ACCURACY, w_terms=True)

    def adjoint(values: Array) -> Array:
        image = transform.adjoint(values)[:, *window]
        for response in reversed(equation.mean_response(chunk.view, frequency, window)):
            image = response.adjoint(image)
        return image

    return q_and_u_of(data, adjoint, weighted)


def _sky_at_depth(sky: Sky, depth: float) -> Sky:
    """Return the flat sky of Q and U that a Gaussian RMSF shows at one Faraday depth."""
    assert sky.spectra
    band = sky.spectra.band
    stokes = len(band.stokes)
    variance = band.resolution**2 / np.log(256)

    def rmsf(offset: Array | float) -> Array:
        return np.exp(-np.square(offset) / 2 / variance)

    def at_depth(planes: Array, rm: Array) -> Array:
        """The second term is a slope in λ², and so shows as the RMSF's derivative."""
        offset = depth - rm
        mean = planes[1] + 1j * planes[2]
        slope = planes[stokes + 1] + 1j * planes[stokes + 2]
        value = (mean - 0.5j * slope * offset / (variance * band.square_spread)) * rmsf(offset)
        return np.array([value.real, value.imag], np.float32)

    pixels = Pixels(at_depth(sky.image, sky.spectra.rm))
    points = sky.points.with_fluxes(at_depth(sky.points.fluxes, sky.points.carriers[:, 1]))
    # The other components do not rotate, so they lie at a depth of zero.
    others = [other.at(band.pivot).mixed(np.eye(stokes)[1:3] * rmsf(depth)) for other in sky.others]
    return Sky.of(pixels, points, others)
