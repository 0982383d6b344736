"""Islands of a sky whose Stokes V is empty, as most are. They take three quarters of the work."""

from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.imaging.islands.archipelago import Archipelago, IslandsRound
from casapurify.imaging.method import Task
from casapurify.imaging.progress import Progress
from casapurify.model.fit import Fit
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.pixels import Pixels
from casapurify.sky.sky import Sky
from casapurify.sky.spectra import Spectra


class ArchipelagoWithoutV(Archipelago):
    """It takes and gives the planes of IQUV, solves those of IQU, and leaves the pixels' V at zero."""

    def __init__(self, data: VisibilityTerm, task: Task, spectra: Spectra | None) -> None:
        super().__init__(data.first_planes(3), replace(task, stokes="IQU"), _linear(spectra))
        self._solved = np.array([name != "V" for name in (spectra.plane_stokes if spectra else task.stokes)])

    def lay_out(self, windows: list[Window], field_progress: Progress, noise: float) -> None:
        delta = field_progress.delta
        delta = delta[self._solved] if delta is not None and len(delta) == len(self._solved) else None
        super().lay_out(windows, replace(field_progress, delta=delta), noise)

    def is_at_rest(self, windows: list[Window], sky: Sky, fit: Fit) -> bool:
        return super().is_at_rest(windows, *self._without_v(sky, fit))

    def solve(self, sky: Sky, fit: Fit, iterations_left: float) -> IslandsRound | None:
        if not (solved := super().solve(*self._without_v(sky, fit), iterations_left)):
            return None
        residual = self._merged(solved.foreseen.residual, fit.residual)
        image = self._merged(solved.image, np.zeros_like(sky.image))
        return replace(solved, image=image, foreseen=replace(solved.foreseen, residual=residual))

    def describe_in(self, field_progress: Progress) -> None:
        super().describe_in(field_progress)
        if (delta := field_progress.delta) is not None and len(delta) < len(self._solved):
            field_progress.delta = self._merged(delta, np.full(len(self._solved), delta.min()))

    def _without_v(self, sky: Sky, fit: Fit) -> tuple[Sky, Fit]:
        pixels = Pixels(sky.image[self._solved], _linear(sky.spectra))
        return Sky.of(pixels), replace(fit, residual=fit.residual[self._solved])

    def _merged(self, solved: Array, others: Array) -> Array:
        planes = others.copy()
        planes[self._solved] = solved
        return planes


def _linear(spectra: Spectra | None) -> Spectra | None:
    return spectra and replace(spectra, band=replace(spectra.band, stokes="IQU"))
