"""Keeping a sky's `Departure` up to date."""

import numpy as np

from casapurify.core.arrays import Array, largest
from casapurify.imaging.state import State
from casapurify.jones.directions.effects import Effects
from casapurify.jones.directions.sightings import Directions
from casapurify.model.departure import Departure, without_departure
from casapurify.model.sky_parts import Part, SkyDivider, directions_of
from casapurify.sky.sky import Sky
from casapurify.spectra.smoothing import beam_width

# In σ: a part is left out if the effects change it by less.
_NEGLIGIBLE = 0.3
# The lattice of the pixels has between these shares of the effects' scale as its spacing, as their brightness needs.
_SPACINGS = (0.25, 1.0)
_ANYWHERE = Directions(np.zeros((1, 2)), np.zeros(1, bool))


class DepartureRenewal:
    """Makes the departure of the sky as it stands, and knows how far the sky has moved since."""

    def __init__(self, state: State) -> None:
        self._divider = SkyDivider(state.data.equation, beam_width(state.data))
        self._frequency = float(state.data.statistics.frequencies.max())
        self._made_for: Sky | None = None
        self._noise = np.inf

    def divider(self, state: State) -> SkyDivider:
        """With what is now known of the smearing."""
        self._divider = self._divider.for_equation(state.data.equation)
        return self._divider

    def parts(self, state: State, effects: Effects, noise: float) -> list[Part]:
        """Those that the effects change by more than a trifle."""
        divider = self.divider(state)
        points = divider.points(state.sky)
        sizes = effects.sizes(directions_of(points))
        parts = [part for part, size in zip(points, sizes, strict=True) if part.brightness * size > _NEGLIGIBLE * noise]
        if size := float(effects.sizes(_ANYWHERE)[0]):
            least = _NEGLIGIBLE * noise / size
            # Bilinear interpolation errs by an eighth of the square of the spacing.
            share = np.sqrt(8 * least / (largest(divider.brightness(state.sky.image[0])) or np.inf))
            parts += divider.nodes(state.sky, effects.scale(self._frequency) * float(np.clip(share, *_SPACINGS)), least)
        return parts

    def departure(self, state: State, effects: Effects, noise: float) -> Departure:
        stokes = state.task.stokes
        parts = self.parts(state, effects, noise)
        return Departure(
            effects=effects,
            parts=parts,
            divider=self._divider,
            stokes=stokes,
            nthreads=state.data.nthreads,
            mixing=np.eye(len(stokes)),
        )

    def renew(self, state: State, effects: Effects, noise: float) -> None:
        sky = without_departure(state.sky)
        self._made_for, self._noise = sky, noise
        if effects and not sky.is_empty:
            sky = sky.with_others([*sky.others, self.departure(state, effects, noise)])
        state.use_sky(sky)

    def likely_error(self, state: State, effects: Effects) -> float:
        """In Jy/beam: the most that the departure lacks anywhere."""
        sky, old = without_departure(state.sky), self._made_for
        if not effects or sky.is_empty:
            return 0.0
        if old is None or len(sky.others) == len(state.sky.others) or old.others != sky.others:
            return np.inf
        grid = state.data.grid
        points = [each.points.at(self._frequency) for each in (sky, old)]
        size = float(effects.sizes(_ANYWHERE)[0])
        drawn = [self._drawn(each, state) for each in (sky, old)]
        error = size * largest(self._divider.brightness(drawn[0] - drawn[1]))
        # Points beyond the image, and those with terms of their own.
        for now, before in (points, points[::-1]):
            sizes = effects.sizes(Directions(now.places, np.ones(len(now), bool)))
            for number in np.flatnonzero((sizes > size) | ~grid.contains(now.places)):
                is_near = np.linalg.norm(before.places - now.places[number], axis=1) < 2 * grid.dx
                is_here = np.linalg.norm(now.places - now.places[number], axis=1) < 2 * grid.dx
                change = now.fluxes[:, is_here].sum(axis=1) - before.fluxes[:, is_near].sum(axis=1)
                error = max(error, sizes[number] * largest(change))
        return max(error, _NEGLIGIBLE * self._noise)

    def _drawn(self, sky: Sky, state: State) -> Array:
        """(y, x): its first Stokes parameter."""
        return sky.at(self._frequency).on_pixels(state.data.grid)[0]
