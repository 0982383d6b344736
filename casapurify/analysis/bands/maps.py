"""The spectral index and the RM of aligned bands under one beam."""

from dataclasses import dataclass

import numpy as np

from casapurify.analysis.polarization import INTENSITY_SIGMAS, POLARIZED_SIGMAS
from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED

# In weighing the bands, no flux is trusted to better than this share, and no EVPA to better than so many radians.
_FLOOR = 0.05
# So many half turns between the outer bands are tried on each side.
_MOST_TURNS = 8
# Each costs this much χ², so that of two RMs which fit alike the smaller is taken. Once the map's usual RM is known,
# a turn away from that costs the second figure.
_TURN_COSTS = (3.0, 15.0)
# Another RM fits as well if its χ² is within this of the chosen one's.
_AS_WELL = 9.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Aligned:
    """Several bands at the same places, from the lowest frequency up."""

    frequencies: Array
    values: Array  # (band, Stokes, place), Jy/beam
    errors: Array  # the same shape
    slopes: Array  # (band, Stokes, place, 2), per radian
    moved: Array
    """(link, band): whether an error in the shift between two neighbouring bands moves each band."""
    covariances: Array  # (link, 2, 2): those errors'

    @property
    def squares(self) -> Array:
        return (LIGHT_SPEED / self.frequencies) ** 2

    def line(self, x: Array, y: Array, precisions: Array, slopes: Array) -> tuple[Array, Array, Array]:
        """The slope of y (band, place) against x (band,), its error, and y at x = 0. NaN unless two bands count.

        Bands that are all well measured weigh alike, so that the slope of a curved spectrum does not depend on their
        noise. The error has that of the alignment, through the `slopes` of y on the sky, and grows where no line fits.
        """
        count = np.count_nonzero(precisions, axis=0)
        weights = precisions / (1 + precisions * _FLOOR**2)
        total = np.where(count > 1, weights.sum(axis=0), np.nan)
        mean_x, mean_y = x @ weights / total, np.sum(weights * y, axis=0) / total
        offsets = x[:, None] - mean_x
        shares = weights * offsets / np.sum(weights * offsets**2, axis=0)
        slope = np.sum(shares * y, axis=0)
        chi2 = np.sum(precisions * (y - mean_y - slope * offsets) ** 2, axis=0) / np.maximum(count - 2, 1)
        variance = np.sum(shares**2 / np.where(precisions > 0, precisions, 1), axis=0) * np.maximum(chi2 / _AS_WELL, 1)
        by_shift = np.einsum("lb,bp,bpi->lpi", self.moved, shares, slopes)
        variance += np.einsum("lpi,lij,lpj->p", by_shift, self.covariances, by_shift)
        return slope, np.sqrt(variance), mean_y - slope * mean_x


def index_maps(bands: Aligned) -> dict[str, Array]:
    """The slope of ln I against ln ν, over the bands that detect each place."""
    intensity, errors = bands.values[:, 0], bands.errors[:, 0]
    is_detected = intensity > INTENSITY_SIGMAS * errors
    intensity = np.where(is_detected, intensity, 1)
    alpha, error, _ = bands.line(
        np.log(bands.frequencies / bands.frequencies[0]),
        np.log(intensity),
        is_detected * (intensity / errors) ** 2,
        bands.slopes[:, 0] / intensity[..., None],
    )
    return {"alpha": alpha, "alpha.error": error}


@dataclass(frozen=True, eq=False)
class Rotation:
    maps: dict[str, Array]
    step: Array
    """For each place, the least change of its RM that fits as well, or NaN if none does within the range `searched`."""
    searched: tuple[float, float]
    middle: float
    """Of RMs that fit alike, the one nearest to this is taken."""


def rotation_maps(bands: Aligned, limits: tuple[float, float] | None) -> Rotation:
    """The slope of the EVPA against λ², and the EVPA at λ = 0 in degrees. Q and U are the second and third planes."""
    polarized = bands.values[:, 1] + 1j * bands.values[:, 2]
    errors = bands.errors[:, 1:3].max(axis=1)
    is_detected = np.abs(polarized) > POLARIZED_SIGMAS * errors
    polarized = np.where(is_detected, polarized, 1)
    weights = is_detected * (2 * np.abs(polarized) / errors) ** 2
    slopes = ((bands.slopes[:, 1] + 1j * bands.slopes[:, 2]) / polarized[..., None]).imag / 2
    middle = float(np.mean(limits)) if limits else 0.0
    angles, step = _unwrapped(np.angle(polarized) / 2, weights, bands.squares, limits, middle, _TURN_COSTS[0])
    rm, _, _ = bands.line(bands.squares, angles, weights, slopes)
    if (is_sure := np.isfinite(rm) & np.isnan(step)).any():
        # Where all bands count, they choose the turns for the places that fewer detect.
        middle = float(np.median(rm[is_sure]))
        angles, step = _unwrapped(angles, weights, bands.squares, limits, middle, _TURN_COSTS[1])
    rm, error, intrinsic = bands.line(bands.squares, angles, weights, slopes)
    if limits:
        rm = np.where((rm >= limits[0]) & (rm <= limits[1]), rm, np.nan)
    maps = {"rm": rm, "rm.error": error, "pola0": np.degrees(_wrapped(intrinsic))}
    reach = (_MOST_TURNS + 0.5) * np.pi / np.ptp(bands.squares)
    maps = {kind: np.where(np.isnan(rm), np.nan, values) for kind, values in maps.items()}
    return Rotation(maps, np.where(np.isnan(rm), np.nan, step), limits or (-reach, reach), middle)


def _unwrapped(
    angles: Array, weights: Array, squares: Array, limits: tuple[float, float] | None, middle: float, cost: float
) -> tuple[Array, Array]:
    """The angles (band, place) with their half turns, and the step in RM to the nearest other choice that fits."""
    place = np.arange(angles.shape[1])
    low, high = (weights > 0).argmax(axis=0), len(weights) - 1 - (weights > 0)[::-1].argmax(axis=0)
    span = np.where(low < high, squares[low] - squares[high], np.ptp(squares))
    nearest = middle + _wrapped(angles[low, place] - angles[high, place] - middle * span) / span
    turns = np.arange(-_MOST_TURNS, _MOST_TURNS + 1)[:, None]
    trials = nearest + turns * np.pi / span
    lines = angles[high, place] + trials[:, None] * (squares[:, None] - squares[high])
    chi2 = np.sum(weights / (1 + weights * _FLOOR**2) * _wrapped(angles - lines) ** 2, axis=1)
    if limits:
        chi2 += 1e9 * ((trials < limits[0]) | (trials > limits[1]))
    best = np.argmin(chi2 + cost * np.abs(turns), axis=0)
    distances = np.abs(trials - trials[best, place])
    step = np.where((chi2 < chi2[best, place] + _AS_WELL) & (distances > 0), distances, np.inf).min(axis=0)
    line = lines[best, :, place].T
    return line + _wrapped(angles - line), np.where(np.isfinite(step), step, np.nan)


def _wrapped(angles: Array) -> Array:
    """Into ±π/2."""
    return (angles + np.pi / 2) % np.pi - np.pi / 2
