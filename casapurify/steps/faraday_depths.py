"""Opening further Faraday screens, and choosing each point's structure in depth, as a step of the major cycle."""

import logging
from dataclasses import replace

from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import Round, Step
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.pixels import Pixels
from casapurify.sky.sky import Sky
from casapurify.spectra.faraday import Sightlines
from casapurify.spectra.point_depths import PointSpectra
from casapurify.spectra.renewal import Renewal
from casapurify.spectra.screens import with_screens_found
from casapurify.spectra.smoothing import beam_width

log = logging.getLogger(__name__)

# The screens that there are get this many rounds to fit what they can. The wait grows after a look that finds nothing.
_ROUNDS = 2
_LONGER = 4
# A look also waits while a round takes this share off χ².
_STILL_FALLING = 0.3
# The points see each other's sidelobes, so they are fitted again while one has lowered its χ² by this much.
_LARGE_GAIN = 40.0
_MOST_SWEEPS = 4
# These bound the cost where the data have errors that no depth can fit.
_MOST_NEW_SCREENS = 6
_MOST_SOLVES = 3


class FaradayDepths(Step):
    """Acts only on a sky that rotates. A look costs a direct sum over the data."""

    def __init__(self, renewal: Renewal) -> None:
        self._renewal = renewal
        self._wait = _ROUNDS
        self._rounds = 0
        self._chi2 = 0.0
        self._new_screens_left = _MOST_NEW_SCREENS
        self._solves_left = _MOST_SOLVES

    def after_round(self, state: State, last_round: Round) -> bool:
        if not _rotates(state.sky):
            return False
        self._rounds += 1
        before, self._chi2 = self._chi2, state.fit.chi2
        if self._rounds <= self._wait or self._chi2 < (1 - _STILL_FALLING) * before:
            return False
        matters = self._look(state, last_round.beam_width)
        self._rounds, self._wait = 0, _ROUNDS if matters else _LONGER * self._wait
        return matters

    def after_solve(self, state: State, solution: Solution) -> bool:
        if (
            not (_rotates(state.sky) and solution.iterated and self._solves_left)
            or state.exhausted
            or state.has_changed
        ):
            return False
        matters = self._look(state, beam_width(state.data))
        self._solves_left -= matters
        return matters

    def _look(self, state: State, width: float) -> bool:
        """Return whether the sky has changed by enough for the pixels to need more iterations."""
        data, old, sigma = state.data, state.sky, state.noise
        assert old.spectra
        with data.watch.stage("spectra"):
            lines = Sightlines.of(data, old, old.spectra.band, width=width, sigma=sigma, rough=True)
            pixels = old.pixels
            if self._new_screens_left:
                pixels = with_screens_found(pixels, lines, data.grid, self._renewal.limits(lines.band), sigma)
            if pixels is not old.pixels:
                # The points' spectra hold what the pixels around them have not yet fitted.
                self._use_screens(state, pixels)
                return True
            sky, gain = self._with_structures(data, old, lines.points, sigma, width)
        if sky is not old:
            state.use_sky(sky)
        return sky.spectra is not old.spectra or gain > _LARGE_GAIN

    def _use_screens(self, state: State, pixels: Pixels) -> None:
        assert pixels.spectra
        self._new_screens_left -= 1
        if len(pixels.image) != len(state.sky.image):
            log.info("Faraday screens in the extended emission: %d", len(pixels.spectra.screens))
            state.progress.forget_weights()
        state.use_sky(state.sky.with_pixels(pixels))
        self._renewal.reopen()

    def _with_structures(
        self, data: VisibilityTerm, sky: Sky, lines: Sightlines, sigma: float, width: float
    ) -> tuple[Sky, float]:
        """Return the sky with new points, and the most that any has lowered its χ² at once."""
        assert sky.spectra
        points, band, most = sky.points, lines.band, 0.0
        if not len(points):
            return sky, most
        limits = self._renewal.limits(band)
        if PointSpectra(data, points, lines, limits, sigma=sigma, width=width).has_wrong_loss():
            spectra = replace(sky.spectra, band=replace(band, lossy=not band.lossy))
            return sky.with_pixels(Pixels(sky.image, spectra)), most
        for sweep in range(_MOST_SWEEPS):
            if sweep:
                lines = Sightlines.of_points(data.less(sky.without_points(), rough=True), points)
            points, gain = PointSpectra(data, points, lines, limits, sigma=sigma, width=width).restructured()
            most = max(most, gain)
            if gain < _LARGE_GAIN:
                break
        return (sky if points is sky.points else sky.with_points(points.within_cone())), most


def _rotates(sky: Sky) -> bool:
    return bool(sky.spectra and sky.spectra.band.rotating and not sky.is_empty)
