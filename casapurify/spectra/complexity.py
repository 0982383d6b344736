"""Where one Faraday screen does not describe the sky, and the cube in Faraday depth that shows why."""

from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import LIGHT_SPEED
from casapurify.likelihood.likelihood import Likelihood
from casapurify.likelihood.tiling import on_field
from casapurify.model.measurement import Brightness, Fourier
from casapurify.sky.model import Sky
from casapurify.spectra.faraday import Sightlines

# What is left in Faraday depth must be this many σ, this share of the place's own polarization, and this share of the
# highest that is left anywhere, whose sidelobes it could be.
_SIGMAS, _OWN_SHARE, _SIDELOBES = 7.0, 0.03, 0.3


def unfitted(likelihood: Likelihood, sky: Sky, limits: tuple[float, float], width: float, sigma: float) -> Array | None:
    """(y, x): the residual's peak in Faraday depth in Jy/beam, around the places where it is real; None if nowhere."""
    assert sky.spectra
    lines, grid = Sightlines.of(likelihood, sky, sky.spectra.band, width, sigma), likelihood.grid
    left = np.abs(lines.synthesis(lines.residual, lines.depths(limits))).max(axis=0)
    least = np.maximum(
        _OWN_SHARE * np.abs(lines.model).mean(axis=0), max(_SIGMAS * sigma, _SIDELOBES * left.max(initial=0))
    )
    marked, image, reach = (
        (left > least) & grid.contains(lines.places),
        np.full(grid.shape, np.nan, np.float32),
        lines.step // 2 + 1,
    )
    for y, x, own in zip(*grid.nearest(lines.places[marked]), left[marked], strict=True):
        box = image[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
        np.fmax(box, own, out=box)
    return image if marked.any() else None


def depth_cube(likelihood: Likelihood, sky: Sky, depths: Array, beam: Beam) -> Array:
    """(depth, y, x), complex, at ⟨λ²⟩: the model under the beam and a Gaussian RMSF, plus the residual's synthesis."""
    likelihood, there = on_field(likelihood)
    sky = there.sky(sky)
    assert sky.spectra
    band, grid, stokes = sky.spectra.band, likelihood.grid, len(sky.spectra.band.stokes)
    cube, variance = np.zeros((len(depths), *grid.shape), np.complex64), band.resolution**2 / np.log(256)
    for _, chunk, factor in replace(likelihood, by_frequency=True).pieces():
        misfit = Brightness(chunk.response).adjoint((chunk.data - likelihood.expected(chunk, sky)) * chunk.weights)[1:3]
        for channel, frequency in enumerate(chunk.frequencies):
            fourier = Fourier(grid, chunk.uvw, np.array([frequency]), 1e-3, likelihood.nthreads)
            q, u = fourier.adjoint(misfit[..., channel : channel + 1]) * np.float32(
                factor * likelihood.statistics.weight / likelihood.statistics.weights[1]
            )
            turns = np.exp(-2j * depths * ((LIGHT_SPEED / frequency) ** 2 - band.mean_square)).astype(np.complex64)
            image = q + 1j * u
            if beams := likelihood.beams:
                gain = np.zeros(grid.shape, np.float32)
                gain[beams.window(chunk.view)] = beams.gain(chunk.view, float(frequency))
                image *= gain
            for plane, turn in zip(cube, turns, strict=True):
                plane += turn * image
    cube = likelihood.ranks.total(cube)

    def restored(planes: Array, offset: Array) -> Array:
        first, second = (planes[k + 1] + 1j * planes[k + 2] for k in (0, stokes))
        value = (first - 0.5j * second * offset / (variance * band.square_spread)) * np.exp(-(offset**2) / 2 / variance)
        return np.array([value.real, value.imag], np.float32)

    for plane, depth in zip(cube, depths, strict=True):
        points = sky.points.with_fluxes(restored(sky.points.fluxes, depth - sky.points.carriers[:, 1]))
        q, u = Sky(restored(sky.pixels, depth - sky.spectra.rm), points).under(beam, grid)
        plane += q + 1j * u
    return cube
