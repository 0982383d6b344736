"""One source of the list."""

from dataclasses import dataclass, field, replace

import numpy as np

from casapurify.analysis.emission import Patch
from casapurify.core.arrays import Array
from casapurify.sky.pixels import Pixels
from casapurify.sky.sky import Sky
from casapurify.spectra.totals import total_columns


@dataclass(frozen=True, eq=False, kw_only=True)
class Entry:
    """Places and covariances are in l and m. Fluxes are by Stokes parameter, in Jy, and NaN where they are unknown."""

    place: Array
    place_covariance: Array
    spread: Array
    """(2, 2): the covariance of its own emission."""
    fluxes: Array
    """They and their `errors` are corrected for the primary beam."""
    errors: Array
    pb: float
    """NaN beyond the imaged pixels."""
    members: Array = field(default_factory=lambda: np.zeros(0, int))
    """The numbers of the model's points that belong to it, in the first group of Stokes parameters."""
    patch: Patch | None = None
    """The model's pixels that do."""
    spectral: dict[str, float] = field(default_factory=dict)
    """ALPHA and RM with their errors, as far as the model has them."""

    @property
    def gain(self) -> float:
        """What its fluxes have been divided by."""
        return float(np.nan_to_num(self.pb, nan=1))


def centre_and_spread(fluxes: Array, places: Array, spreads: Array | None = None) -> tuple[Array, Array]:
    """The first and the second moments of some parts, each of which may have its own covariance (part, 2, 2)."""
    shares = fluxes / fluxes.sum()
    centre = shares @ places
    spread = (places - centre).T * shares @ (places - centre)
    return centre, spread if spreads is None else spread + np.tensordot(shares, spreads, 1)


def part_of_sky(sky: Sky, entry: Entry) -> Sky:
    """Its points, and its pixels on the window of its patch."""
    window, mask = (entry.patch.window, entry.patch.mask) if entry.patch else ((slice(1), slice(1)), False)
    pixels = Pixels(sky.image[:, *window] * mask, sky.spectra and sky.spectra.within(window))
    return Sky.of(pixels, sky.points[entry.members])


def with_spectrum(entry: Entry, sky: Sky, frequency: float) -> Entry:
    """With the index and the RM of its part of the model."""
    columns = total_columns(part_of_sky(sky, entry), entry.gain * entry.errors, frequency)
    errors = entry.errors.copy()
    if "E_Q" in columns:
        errors[1:3] = columns.pop("E_Q") / entry.gain, columns.pop("E_U") / entry.gain
    return replace(entry, errors=errors, spectral=columns)
