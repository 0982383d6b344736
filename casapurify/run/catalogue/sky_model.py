"""The listed sources as components of a sky model."""

from collections.abc import Iterator

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.direction import Direction
from casapurify.io.sources.component import SkyComponent
from casapurify.run.catalogue.columns import shape_columns
from casapurify.run.catalogue.entry import Entry
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky
from casapurify.spectra.measurements import spectral_columns

# A point's spectrum is fitted at this many frequencies, with the fewest terms that hold it to this share.
_NODES = 24
_MOST_TERMS = 8
_ACCURACY = 1e-5


def sky_components(
    entries: list[Entry], sky: Sky, stokes: str, frequency: float, centre: Direction
) -> list[SkyComponent]:
    """A patch for each entry. Compact ones are their points exactly, and an extended one is one Gaussian."""
    return [
        component
        for row, entry in enumerate(entries)
        for component in _components(entry, f"s{row}", sky, stokes, frequency, centre)
    ]


def _components(
    entry: Entry, patch: str, sky: Sky, stokes: str, frequency: float, centre: Direction
) -> Iterator[SkyComponent]:
    def component(place: Array, spread: Array, fluxes: Array, terms: tuple[float, ...], rm: float) -> SkyComponent:
        (ra,), (dec,) = centre.at_cosines(place[None])
        shape = np.radians(np.ravel(list(shape_columns(spread[None]).values())))
        by_name = dict(zip(stokes, np.nan_to_num(fluxes).tolist(), strict=False))
        i, q, u, v = (by_name.get(name, 0.0) for name in "IQUV")
        return SkyComponent(
            patch=patch,
            direction=Direction(float(ra), float(dec), centre.frame),
            fluxes=(i, q, u, v),
            frequency=frequency,
            terms=terms,
            shape=Beam(*shape.tolist()) if shape[0] > 0 else None,
            rm=rm if np.isfinite(rm) and i > 0 and (q or u) else 0.0,
        )

    if entry.patch or not len(entry.members):
        alpha = entry.spectral.get("ALPHA", np.nan)
        terms = (alpha,) if np.isfinite(alpha) else ()
        yield component(entry.place, entry.spread, entry.fluxes, terms, entry.spectral.get("RM", np.nan))
        return
    # The format has only thin screens.
    points = sky.points[entry.members].as_thin_screens()
    for number in range(len(points)):
        point = points[[number]]
        fluxes = point.at(frequency).fluxes[:, 0] / entry.gain
        # The parameters that were solved apart from the first are known only for the source as a whole.
        fluxes = np.append(fluxes, entry.fluxes[len(fluxes) :] * fluxes[0] / entry.fluxes[0])
        yield component(
            point.places[0], point.covariances[0], fluxes, _log_terms(point, frequency), _rm(point, frequency, entry)
        )


def _log_terms(point: Points, frequency: float) -> tuple[float, ...]:
    """The c of log₁₀(I/I₀) = Σ c_k·log₁₀(ν/ν₀)^(k+1) across the band; only the carrier's if I changes its sign."""
    if point.band is None:
        return ()
    nodes = np.geomspace(point.band.frequencies[0], point.band.frequencies[-1], _NODES)
    spectrum, flux = point.by_channel(nodes)[0, :, 0], point.at(frequency).fluxes[0, 0]
    if not (spectrum * flux > 0).all():
        return (float(point.alpha[0]),)
    powers = np.log10(nodes / frequency)[:, None] ** np.arange(1, _MOST_TERMS + 1)
    logs = np.log10(spectrum / flux)
    for count in range(1, _MOST_TERMS + 1):
        terms = np.linalg.lstsq(powers[:, :count], logs, rcond=None)[0]
        if np.abs(powers[:, :count] @ terms - logs).max() < _ACCURACY:
            break
    return tuple(terms.tolist())


def _rm(point: Points, frequency: float, entry: Entry) -> float:
    """The slope of its EVPA against λ² if that is detected, or else its carrier's. It is NaN if it does not rotate."""
    if not (point.band and point.band.rotating):
        return np.nan
    value, slope = (point.at(frequency, order).fluxes for order in range(2))
    rm = spectral_columns(point.band, value, slope, entry.gain * entry.errors[:, None], frequency)["RM"][0]
    return float(rm if np.isfinite(rm) else point.rm[0])
