"""The model's points as sources of the list."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.points.clusters import linked
from casapurify.points.uncertainty import Measured
from casapurify.run.catalogue.entry import Entry, centre_and_spread, with_spectrum
from casapurify.run.results import ChannelImage
from casapurify.sky.component import pattern_at
from casapurify.sky.points import Points

# In the beam's FWHM: points nearer than this describe the shape of one source. In a faulty image they may also describe
# its errors, out to the second figure.
_SAME_SOURCE = 0.4
_SAME_IF_FAULTY = 1.2


class PointEntries:
    def __init__(self, image: ChannelImage, frequency: float) -> None:
        self._image = image
        self._frequency = frequency
        outcomes = list(image.outcomes.values())
        self._measured = _matched([outcome.sources for outcome in outcomes], image.beam)
        # Only the first group's spectra are listed, and its points are the first rows.
        self._columns = outcomes[0].columns
        self._of_first_group = len(outcomes[0].sources.points)

    def each(self) -> list[Entry]:
        measured, image = self._measured, self._image
        points = measured.points
        pb = pattern_at(image.pattern, image.grid, points.places)
        gains = np.nan_to_num(pb, nan=1)
        return [
            Entry(
                place=points.places[number],
                place_covariance=measured.place_covariances[number],
                spread=covariance,
                fluxes=points.fluxes[:, number] / gains[number],
                errors=measured.flux_errors[:, number] / gains[number],
                pb=float(pb[number]),
                members=np.arange(number, min(number + 1, self._of_first_group)),
                spectral={name: column[number] for name, column in self._columns.items() if number < len(column)},
            )
            for number, covariance in enumerate(points.covariances)
        ]

    def blended(self, is_faulty: bool) -> list[Entry]:
        """With one entry for the points that stand for one source."""
        entries, beam = self.each(), self._image.beam
        in_beams = self._measured.points.places @ np.linalg.inv(np.linalg.cholesky(beam.covariance * np.log(256))).T
        groups = linked(in_beams @ [1, 1j], _SAME_IF_FAULTY if is_faulty else _SAME_SOURCE)
        return [self._joined([entries[number] for number in members]) for members in groups]

    def _joined(self, parts: list[Entry]) -> Entry:
        if len(parts) == 1:
            return parts[0]
        image = self._image
        by_part = np.array([part.fluxes for part in parts])
        sizes = np.nansum(np.abs(by_part), axis=1) + 1e-300
        places, spreads = np.array([part.place for part in parts]), np.array([part.spread for part in parts])
        place, spread = centre_and_spread(sizes, places, spreads)
        brightest = parts[int(sizes.argmax())]
        # The parts' errors are large and cancel. That of their sum is a Gaussian's whose size is fitted too.
        widened = image.beam.covariance + spread
        errors = (
            image.noise
            / brightest.gain
            * np.sqrt(2)
            * (np.linalg.det(widened) / np.linalg.det(image.beam.covariance)) ** 0.25
        )
        fluxes = np.where(np.isnan(by_part).all(axis=0), np.nan, np.nansum(by_part, axis=0))
        entry = Entry(
            place=place,
            place_covariance=widened * (errors[0] / sizes.sum()) ** 2,
            spread=spread,
            fluxes=fluxes,
            errors=np.where(np.isnan(fluxes), np.nan, errors),
            pb=brightest.pb,
            members=np.concatenate([part.members for part in parts]),
        )
        return with_spectrum(entry, next(iter(image.skies.values())), self._frequency)


def _matched(groups: list[Measured], beam: Beam) -> Measured:
    """Join the points of groups of Stokes parameters that were solved apart.

    Points that coincide become one, with the place and the shape of the first. A flux that was not found is NaN.
    """
    places = np.zeros((0, 2))
    spreads = np.zeros((0, 3))
    place_covariances = np.zeros((0, 2, 2))
    rows_by_group = []
    for group in groups:
        rows = _rows_for(group.points.places, places, beam)
        is_new = rows >= len(places)
        places = np.vstack([places, group.points.places[is_new]])
        spreads = np.vstack([spreads, group.points.spreads[is_new]])
        place_covariances = np.vstack([place_covariances, group.place_covariances[is_new]])
        rows_by_group.append(rows)

    blocks = []
    for group, rows in zip(groups, rows_by_group, strict=True):
        block = np.full((2, len(group.points.fluxes), len(places)), np.nan)
        block[..., rows] = group.points.fluxes, group.flux_errors
        blocks.append(block)
    fluxes, flux_errors = np.concatenate(blocks, axis=1)
    return Measured(Points(fluxes, places, spreads, np.zeros((len(places), 2))), flux_errors, place_covariances)


def _rows_for(new_places: Array, listed_places: Array, beam: Beam) -> Array:
    """Return for each new place the nearest free row within the beam's half-power ellipse, or else a new row."""
    rows = []
    is_free = np.ones(len(listed_places), bool)
    next_row = len(listed_places)
    for place in new_places:
        nearness = np.where(is_free, beam.sample(*(listed_places - place).T), 0)
        if nearness.max(initial=0) > 0.5:
            row = int(nearness.argmax())
            is_free[row] = False
        else:
            row = next_row
            next_row += 1
        rows.append(row)
    return np.array(rows, np.intp)
