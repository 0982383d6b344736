"""The field of a job. In VLBI it comes from the data, and is revised once an image has been made."""

import logging
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from casapurify.core.grid import Grid
from casapurify.core.units import format_angle
from casapurify.data.conditioning import longer_than
from casapurify.io.observations.dataset import Dataset
from casapurify.model.store import VisibilityStore
from casapurify.run.inputs.field_of_view import choose_grid, good_side, grid_of_width
from casapurify.run.job import Job
from casapurify.run.results import ChannelImage, Result
from casapurify.run.vlbi.site_baselines import SiteGap
from casapurify.run.vlbi.survey import Survey, survey

log = logging.getLogger(__name__)

# The rim is this share of the side on each edge, and emission has reached it if it holds this share of the flux.
_RIM = 0.1
_MOST_ON_RIM = 0.02
# There is emission beyond the solved pixels if the residual there is above this many σ, and this many times the rest.
_DETECTED = 7.0
_STANDS_OUT = 2.0
# A field grows by this factor, at most so many times.
_GROWTH = 1.5
_MOST_GROWTHS = 3
# A wider field that is outgrown too must have taken this share off χ².
_LEAST_GAIN = 0.1
# Baselines cannot tell a field from a point if it spans less than this many of their fringes.
_UNRESOLVED = 0.25
# A large-scale component with less than this share of the flux may be no more than what the long baselines miss.
_SLIGHT = 0.2


@dataclass(frozen=True, eq=False, kw_only=True)
class Field:
    grid: Grid
    found: Survey = Survey()
    part: Grid | None = None
    """The middle of the user's grid, if the source needs only that."""
    gap: SiteGap | None = None
    """If the baselines below it are left to a large-scale component."""
    is_automatic: bool = False
    growths_left: int = 0

    def selected(self, store: VisibilityStore) -> VisibilityStore:
        return _between_sites(store, self.gap)

    def revised(self, result: Result) -> "Field | None":
        """The one to try next, if any."""
        image = result.channels[0] if not result.job.channels else None
        if image is None or not result.job.deconvolves:
            return None
        if self.growths_left and (self.part or self.is_automatic) and self._is_outgrown(image):
            return self._grown()
        large_scale = result.large_scale
        # They would swell the beam beyond a field that is made for the source, and gains would follow them.
        may_image_them = not (self.is_automatic or result.job.calibration.solves_gains)
        if large_scale and large_scale.share < _SLIGHT and may_image_them:
            log.info("The baselines within a site see little beyond the image, so they are imaged too")
            return replace(self, gap=None, growths_left=0)
        return None

    def improves(self, result: Result, earlier: Result) -> bool:
        """Whether its result is the better one."""
        image, before = result.channels[0], earlier.channels[0]
        assert image and before
        if not self._is_outgrown(image):
            return True
        chi2, chi2_before = (next(iter(each.outcomes.values())).chi2_reduced for each in (image, before))
        return (self.gap is None) == (earlier.large_scale is None) and chi2 < (1 - _LEAST_GAIN) * chi2_before

    def _grown(self) -> "Field":
        solved = self.part or self.grid
        grown = solved.resized(*(good_side(_GROWTH * side) for side in solved.shape))
        log.info("Emission reaches the edge: widening the field to %s", format_angle(2 * grown.half_width, 2))
        field = replace(self, growths_left=self.growths_left - 1)
        return (
            replace(field, part=_middle(self.grid, 2 * grown.half_width)) if self.part else replace(field, grid=grown)
        )

    def _is_outgrown(self, image: ChannelImage) -> bool:
        if rim_share(image, self.part) > _MOST_ON_RIM:
            return True
        window = (self.part or self.grid).window_in(self.grid)
        beyond = image.residual[0].copy()
        beyond[window] = 0
        within = np.abs(image.residual[0][window]).max()
        return bool(beyond.max() > max(_DETECTED * image.noise[0], _STANDS_OUT * within))


def first_field(job: Job, dataset: Dataset, store: VisibilityStore, stored: dict) -> Field:
    """`stored` is the geometry of the run that this one goes on from, if any."""
    observation, pointings = dataset.observation, dataset.views.pointings
    if not observation.is_vlbi or job.mosaic:
        return Field(grid=choose_grid(job.imsize, job.cell, store.statistics, observation, pointings))
    if stored and job.imsize is None:
        job = replace(job, imsize=tuple(stored["imsize"]), cell=job.cell or tuple(stored["cell"]))
    given = choose_grid(job.imsize, job.cell, store.statistics, observation, pointings) if job.imsize else None
    is_continuum = job.stokes[0] == "I" and not job.channels
    gap = SiteGap.of(store.statistics.lengths) if is_continuum and not job.method.is_the_papers else None
    if gap and given and 2 * given.half_width * gap.within > _UNRESOLVED:
        gap = None
    if gap:
        log.info("The baselines within a site are left to a large-scale component")
    store = _between_sites(store, gap)
    with store.watch.stage("calibration"):
        found = survey(store, job, needs_width=is_continuum and not given) if job.stokes[0] == "I" else Survey()
    width = found.width if is_continuum else None
    if given:
        part = _middle(given, width) if width and not job.masks else None
        return Field(grid=given, found=found, part=part, gap=gap, growths_left=_MOST_GROWTHS)
    if width:
        grid = grid_of_width(width, job.cell, store.statistics)
    else:
        grid = choose_grid(None, job.cell, store.statistics, observation, pointings)
    # An image as a mask or as a beam was made for one field.
    growths = 0 if job.masks or job.restart else _MOST_GROWTHS if width else 1
    return Field(grid=grid, found=found, gap=gap, is_automatic=True, growths_left=growths)


def rim_share(image: ChannelImage, part: Grid | None = None) -> float:
    """The share of the flux that lies in pixels near the edge of the grid, or of a `part` of it."""
    pixels = np.abs(image.sky.image[0][(part or image.grid).window_in(image.grid)])
    rim_y, rim_x = (max(round(_RIM * side), 1) for side in pixels.shape)
    flux = pixels.sum() + abs(image.sky.points.flux(image.grid))
    return float((pixels.sum() - pixels[rim_y:-rim_y, rim_x:-rim_x].sum()) / flux) if flux else 0.0


def _middle(grid: Grid, width: float) -> Grid | None:
    """None if that is all of the grid."""
    ny, nx = (2 * math.ceil(width / step / 2) for step in (grid.dy, grid.dx))
    return None if ny >= grid.ny and nx >= grid.nx else grid.resized(min(ny, grid.ny), min(nx, grid.nx))


def _between_sites(store: VisibilityStore, gap: SiteGap | None) -> VisibilityStore:
    if gap is None:
        return store
    correlations = store.correlations.expand(partial(longer_than, length=gap.middle))
    return replace(store, correlations=correlations.kept() if store.is_small else correlations)
