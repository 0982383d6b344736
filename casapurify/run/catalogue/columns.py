"""From the sources of an image to the columns of the list."""

import numpy as np

from casapurify.analysis.polarization import linear_polarization
from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.run.catalogue.entry import Entry

# A Gaussian's FWHM, in its deviations.
_FWHM = np.sqrt(8 * np.log(2))

Columns = dict[str, Array]


def list_columns(entries: list[Entry], stokes: str, spectral: list[str], centre: Direction) -> Columns:
    """Angles are in degrees. `spectral` names the columns that the model's spectra give."""

    def gathered(name: str, *shape: int) -> Array:
        return np.array([getattr(entry, name) for entry in entries], float).reshape(len(entries), *shape)

    ra, dec = centre.at_cosines(gathered("place", 2))
    to_sky = _to_local_axes(centre, ra, dec)
    place_covariances = to_sky @ gathered("place_covariance", 2, 2) @ to_sky.swapaxes(1, 2)
    columns = {
        "RA": np.degrees(ra),
        "E_RA": np.degrees(np.sqrt(np.maximum(place_covariances[:, 0, 0], 0))),
        "DEC": np.degrees(dec),
        "E_DEC": np.degrees(np.sqrt(np.maximum(place_covariances[:, 1, 1], 0))),
    }
    for name, fluxes, errors in zip(
        stokes, *(gathered(name, len(stokes)).T for name in ("fluxes", "errors")), strict=True
    ):
        columns[name], columns[f"E_{name}"] = fluxes, errors
    columns |= shape_columns(to_sky @ gathered("spread", 2, 2) @ to_sky.swapaxes(1, 2))
    columns |= {name: np.array([entry.spectral.get(name, np.nan) for entry in entries], float) for name in spectral}
    columns |= {"PB": gathered("gain"), "OUTSIDE": np.isnan(gathered("pb"))}
    columns["EXTENDED"] = np.array([entry.patch is not None for entry in entries], bool)
    return columns | (linear_polarization(columns) if {"Q", "U"} <= set(stokes) else {})


def _to_local_axes(centre: Direction, ra: Array, dec: Array) -> Array:
    """Return matrices (point, 2, 2) from steps in l and m to steps east and north, which differ off the centre."""
    axes = np.array([Direction(*position).axes()[:2] @ centre.axes()[:2].T for position in zip(ra, dec, strict=True)])
    return np.linalg.inv(axes.reshape(-1, 2, 2).swapaxes(1, 2))


def shape_columns(covariances: Array) -> Columns:
    """Return the FWHMs and the position angle, east of north. All are zero for a true point."""
    variances, axes = np.linalg.eigh(covariances)
    minor, major = _FWHM * np.sqrt(np.maximum(variances, 0)).T
    east, north = axes[..., 1].T
    angle = np.where(major > 0, np.arctan2(east, north) % np.pi, 0)
    return {"MAJ": np.degrees(major), "MIN": np.degrees(minor), "PA": np.degrees(angle)}
