"""Uncertainty by a parametric bootstrap: the model is observed and imaged again under fresh noise."""

import logging
import zlib
from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.products import Products
from casapurify.data.visibilities import Rows, Visibilities
from casapurify.imaging.progress import Observer, Progress
from casapurify.jones.chain import Chain
from casapurify.jones.station.gains import Gains
from casapurify.model.store import VisibilityStore
from casapurify.run.context import Channel
from casapurify.run.group_solver import GroupSolver
from casapurify.run.outputs.weighted_images import WeightedImages, reference_residual, reference_sky
from casapurify.run.results import ChannelImage
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky, SkyByStokes

log = logging.getLogger(__name__)


def error_maps(channel: Channel, image: ChannelImage) -> dict[str, Array]:
    """The scatter of the model, the image and its polarization over the job's draws. That of the EVPA is in degrees."""
    job, grid = channel.job, image.grid
    found = image.sky.restored(image.beam, grid) + image.residual
    moments: dict[str, Array] = {}
    for seed in range(job.errormaps):
        log.info("Error maps: draw %d of %d", seed + 1, job.errormaps)
        sky, residual = _imaged_again(replace(channel, store=_observed_again(channel, image, seed)), image)
        restored = sky.restored(image.beam, grid) + residual
        maps = {"model": sky.on_pixels(grid), "image": restored}
        if job.is_polarized:
            drawn, reference = (_linear_polarization(cube, job.stokes) for cube in (restored, found))
            maps["poli"] = np.abs(drawn)
            maps["pola"] = np.degrees(np.angle(drawn * reference.conj())) / 2
        for name, values in maps.items():
            moments[name] = moments.get(name, 0) + np.array([values, np.square(values, dtype=float)])
    draws = job.errormaps
    return {
        f"{name}.error": np.sqrt(np.maximum(squares - total**2 / draws, 0) / (draws - 1)).astype(np.float32)
        for name, (total, squares) in moments.items()
    }


def _linear_polarization(cube: Array, stokes: str) -> Array:
    return cube[[stokes.index("Q")]] + 1j * cube[[stokes.index("U")]]


def _observed_again(channel: Channel, image: ChannelImage, seed: int) -> VisibilityStore:
    """The model's correlations plus noise. If gains were solved, each scan has amplitude errors as large as those."""
    job, store = channel.job, channel.store
    data = channel.data_term(job.stokes)
    model = SkyByStokes(list(image.skies.values()))
    variance = np.mean([outcome.sigma_scale**2 for outcome in image.outcomes.values()])
    gains = store.calibration.first(Gains)

    def noise(rows: Rows, inverse_variances: Array) -> Array:
        # Each chunk has noise of its own, and the same on each visit.
        random = np.random.default_rng(
            [seed, *(zlib.crc32(key.tobytes()) for key in (rows.origins, rows.frequencies, rows.uvw))]
        )
        values = random.standard_normal((*inverse_variances.shape, 2), np.float32).view(np.complex64)[..., 0]
        return values * np.sqrt(variance / np.where(inverse_variances > 0, inverse_variances, np.inf))

    def observe(chunk: Visibilities) -> Visibilities:
        values = (data.correlations(chunk, model, job.stokes) + noise(chunk, chunk.weights)) * (chunk.weights > 0)
        error = _amplitude_errors(chunk, gains.trust, seed) if gains and gains.amplitudes else np.float32(1)
        return replace(chunk, data=(values * error).astype(np.complex64), weights=chunk.weights / error**2)

    def observe_extra(chunk: Products) -> Products:
        values = data.expected(chunk, model) + noise(chunk, chunk.weights * np.float64(chunk.unit))
        return replace(chunk, data=values.astype(np.complex64))

    correlations = store.corrected.map(observe)
    return replace(
        store,
        correlations=correlations.kept() if job.calibration.wanted else correlations,
        calibration=Chain(),
        downweights={},
        reweigh_baselines=None,
        extra=tuple(map(observe_extra, store.extra)),
    )


def _amplitude_errors(chunk: Visibilities, spreads: Array, seed: int) -> Array:
    """(row, 1): the product of two gains whose logarithms have each station's `spreads`."""
    scans, scan = np.unique(chunk.scan, return_inverse=True)
    logs = np.array([np.random.default_rng([seed, abs(int(number)), 1]).normal(0, spreads) for number in scans])
    return np.exp(logs[scan, chunk.antenna1] + logs[scan, chunk.antenna2]).astype(np.float32)[:, None]


def _imaged_again(channel: Channel, image: ChannelImage) -> tuple[Sky, Array]:
    """The sky and the residual at the reference frequency. Any calibration is solved anew."""
    job = channel.job
    # A fresh draw of noise breaks a fixed bound now and then, so the bound follows it.
    method = replace(job.method, epsilon=None)
    states = {}
    for group, found in image.skies.items():
        start = found.with_image(np.zeros_like(found.image))
        # The search of the image cannot find the points beyond it, so they are given.
        start = start.without_points() if job.calibration.wanted else start.with_points(_beyond(channel, found.points))
        solver = GroupSolver(channel, group, Progress(start), method, downweight=False)
        if job.calibration.wanted:
            solver.solve(Observer())
        else:
            solver.solve_for_sky_alone()
        states[group] = solver.state
        channel = solver.channel
    weighted = WeightedImages(channel)
    skies = {group: state.sky for group, state in states.items()}
    residuals = {group: weighted.residual(state) for group, state in states.items()}
    return reference_sky(channel, skies), reference_residual(channel, skies, residuals)


def _beyond(channel: Channel, points: Points) -> Points:
    grid = channel.context.grid
    inside = grid.contains(points.places)
    if channel.solved is not None:
        inside &= channel.solved[grid.nearest(points.places)]
    return points[~inside]
