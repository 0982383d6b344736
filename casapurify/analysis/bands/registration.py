"""The shift between two images of a jet, from the emission that is optically thin.

With the right shift s, the logarithm of the images' ratio is, at places x about half a beam apart,

    ln B(x − s) − ln A(x) = constant + index(x) + core(x) + ∇ln A·jitter(x) + noise(x).

The last four are Gaussian random fields. The first is the change of the spectral index over the jet. The second is
as large as the core's share of the brightness, so it hides whatever the core does. The third moves each knot by
itself, as its own opacity and the imaging's errors do. A gradient of the index across a knot looks just like a shift
of it, so the fields are integrated out, and their sizes and scales are averaged by their evidence. The error then
holds all that they could mimic.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.signal import fftconvolve
from scipy.special import softmax

from casapurify.analysis.bands.band_image import BandImage, Surface
from casapurify.core.arrays import Array
from casapurify.core.beam import Beam, common_beam
from casapurify.core.grid import Grid

# Places count where both images are above this many σ.
_DETECTED = 7.0
# They are this share of the beam's minor axis apart, or further if there would be more than so many.
_SPACING = 0.55
_MOST_PLACES = 350
# What is tried: the rms of the index's field in ln(ratio), and a factor on the noise,
_INDEX_SIZES = (0.004, 0.015, 0.05, 0.15, 0.5)
_NOISE_FACTORS = (1.0, 2.5)
# and in beams the index's scale, the core's radius and the jitter's rms.
_INDEX_SCALES = (1.0, 3.0)
_CORE_RADII = (0.5, 0.9, 1.5)
_JITTERS = (0.006, 0.015, 0.04)
_JITTER_SCALE = 2.0
# This share of the noise's variance is independent from place to place.
_NUGGET = 0.1
_STEPS = 4
# Where the core has less than this share of the brightness, the jet is thin.
_THIN = 0.01
# The first guess correlates the images to this power, which lets the faint jet count beside the core.
_COMPRESSION = 0.3


@dataclass(frozen=True, eq=False, kw_only=True)
class Registration:
    shift: Array
    """Where the second image's centre lies in the first, east and north in radians."""
    covariance: Array
    core: Array
    """The place in the first image whose spectrum rises most, among the bright ones."""
    thin: Array
    """(place, 2): places in the first image that both detect, and that the core hardly reaches."""


def register(first: BandImage, second: BandImage, *, has_core: bool) -> Registration | None:
    """The `first` is at the higher frequency, if they differ enough to have a core shift. None if either is empty."""
    beam = common_beam([first.beam, second.beam])
    (a, noise_a), (b, noise_b) = (image.under(beam) for image in (first, second))
    a, b = (Surface(each.planes[:1], each.grid, beam) for each in (a, b))
    floors = _DETECTED * np.array([noise_a[0], noise_b[0]])
    shift = start = _rough_shift(a, b, floors)
    places = _places(a, b, shift, floors)
    if not len(places):
        return None
    core = _core(a, b, shift, floors[1])
    width = float(np.sqrt(beam.major * beam.minor))
    shares = [
        (first.share_near(core, radius * width, beam), second.share_near(core - shift, radius * width, beam))
        for radius in _CORE_RADII * has_core
    ]
    for _ in range(_STEPS):
        values = np.maximum([a.at(places)[0], b.at(places - shift)[0]], floors[:, None] / 2)
        slopes = (a.slopes_at(places)[0] / values[0, :, None] + b.slopes_at(places - shift)[0] / values[1, :, None]) / 2
        cores = [np.maximum(one.at(places)[0], other.at(places - shift)[0]) for one, other in shares]
        # Before the data are seen, the shift is within about a beam of the first guess.
        step, covariance = _posterior(
            np.log(values[1] / values[0]) + slopes @ (shift - start),
            slopes * width,
            _Fields(places, beam, floors[:, None] / _DETECTED / values, cores or [np.zeros(len(places))]),
        )
        shift = start + step * width
    thin = places[cores[1] < _THIN] if cores else places
    return Registration(shift=shift, covariance=covariance * width**2, core=core, thin=thin)


class _Fields:
    """The covariances between some places. `errors` (image, place) are those of the logarithms."""

    def __init__(self, places: Array, beam: Beam, errors: Array, cores: list[Array]) -> None:
        offsets = places[:, None] - places
        distances = np.linalg.norm(offsets, axis=-1) / np.sqrt(beam.major * beam.minor)
        in_beam = (1 - _NUGGET) * beam.sample(offsets[..., 0], offsets[..., 1]) + _NUGGET * np.eye(len(places))
        self.noise = errors.T @ errors * in_beam
        self.jitter = _matern(distances / _JITTER_SCALE)
        self.cores = [np.outer(share, share) * (1 + in_beam) for share in cores]
        self.indices = [_matern(distances / scale) for scale in _INDEX_SCALES]


def _matern(distances: Array) -> Array:
    """Of order 3/2, as the fields change quickly from one knot to the next."""
    return (1 + np.sqrt(3) * distances) * np.exp(-np.sqrt(3) * distances)


def _posterior(logs: Array, slopes: Array, fields: _Fields) -> tuple[Array, Array]:
    """The mean and the covariance of s in logs = constant + slopes·s + fields, under a prior of unit variance."""
    design = np.column_stack([slopes, np.ones(len(logs))])
    prior = np.diag([1.0, 1.0, 1e-2])
    means, covariances, evidences = [], [], []
    moves = slopes @ slopes.T * fields.jitter
    for size, index, core, jitter, factor in product(
        _INDEX_SIZES, fields.indices, fields.cores, _JITTERS, _NOISE_FACTORS
    ):
        total = size**2 * index + core + jitter**2 * moves + factor**2 * fields.noise
        cholesky = cho_factor(total + 1e-10 * np.eye(len(logs)))
        whitened = cho_solve(cholesky, np.column_stack([design, logs]))
        covariance = np.linalg.inv(design.T @ whitened[:, :3] + prior)
        mean = covariance @ design.T @ whitened[:, 3]
        chi2 = (logs - design @ mean) @ whitened[:, 3]
        evidences.append((np.linalg.slogdet(covariance)[1] - chi2) / 2 - np.log(cholesky[0].diagonal()).sum())
        means.append(mean[:2])
        covariances.append(covariance[:2, :2])
    weights = softmax(evidences)
    mean = weights @ means
    return mean, np.tensordot(weights, covariances, 1) + (means - mean).T * weights @ (means - mean)


def _rough_shift(a: Surface, b: Surface, floors: Array) -> Array:
    """To a third of the beam, by correlation."""
    step = a.beam.minor / 3
    side = 2 * int(max(a.grid.half_width, b.grid.half_width) / step) + 1
    grid = Grid(side, side, step, step)
    first, second = (
        np.maximum(each.at(grid.places)[0], floor) ** _COMPRESSION - floor**_COMPRESSION
        for each, floor in zip((a, b), floors, strict=True)
    )
    overlap = fftconvolve(first, second[::-1, ::-1], mode="same")
    return grid.places_of(np.array(np.unravel_index(overlap.argmax(), overlap.shape)))


def _places(a: Surface, b: Surface, shift: Array, floors: Array) -> Array:
    step = _SPACING * a.beam.minor
    while True:
        side = 2 * int(a.grid.half_width / step) + 1
        places = Grid(side, side, step, step).places.reshape(-1, 2)
        places = places[(a.at(places)[0] > floors[0]) & (b.at(places - shift)[0] > floors[1])]
        if len(places) <= _MOST_PLACES:
            return places
        step *= 1.15


def _core(a: Surface, b: Surface, shift: Array, floor: float) -> Array:
    """The peak of the first image times its ratio to the second, which a steep knot loses even if it is brighter."""
    bright = np.argwhere(a.planes[0] >= 0.1 * a.planes[0].max())
    places = a.grid.places_of(bright)
    other = b.at(places - shift)[0]
    return places[np.argmax(a.planes[0][*bright.T] ** 2 / np.maximum(other, max(floor, 0.05 * other.max())))]
