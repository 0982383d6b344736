"""Whether the data's phases mean anything, and where they put a source."""

import numpy as np
from scipy.spatial import KDTree

from casapurify.calibration.averages import Averages
from casapurify.calibration.start.closure_image import SeparableTransform
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid

# Phases that agree with a model this well are roughly right. Errors of 0.55 rad at each station give it.
COHERENT = 0.75
# A source is looked for over so many pixels on a side, with so many to a fringe, and then again on a finer grid.
_PIXELS = 1024
_PIXELS_A_FRINGE = 4
_MOST_ENTRIES = 2000
# Each average is compared with the nearest of other baselines among so many of its neighbours in the uv plane,
_NEIGHBOURS = 40
# and this share of those pairs, the closest, counts.
_CLOSEST = 0.25


def phasors(table: Averages, model: Array) -> tuple[Array, Array]:
    """Those of the data over the model, with weights that sum to one and are alike for all that are well measured."""
    weights = 1 / (table.phase_variance + 0.1) ** 2
    return np.exp(1j * np.angle(table.data * model.conj())), weights / weights.sum()


def best_place(table: Averages, model: Array, places: Grid | None = None) -> tuple[float, Array]:
    """The mean cosine of the phases' errors at the model's best shift, and that shift east and north."""
    if places is None:
        step = table.fringe / _PIXELS_A_FRINGE
        _, rough = best_place(table, model, Grid(_PIXELS, _PIXELS, step, step))
        coherence, rest = best_place(table, model * _moved(table, rough), Grid(16, 16, step / 8, step / 8))
        return coherence, rough + rest
    image = SeparableTransform(places, table).adjoint(np.multiply(*phasors(table, model)))
    peak = np.unravel_index(image.argmax(), image.shape)
    return float(image[peak]), places.places_of(np.array(peak))


def are_calibrated(table: Averages) -> bool:
    """Whether different baselines give the same phase where they pass close to each other in the uv plane.

    That takes no image, so it holds for any field. It needs an array with enough baselines for their tracks to cross.
    """
    table = table.thinned(_MOST_ENTRIES)
    _, peak = best_place(table, np.ones(len(table)))
    values, weights = phasors(table, _moved(table, peak))
    uv = np.column_stack([table.u, table.v])
    distances, found = KDTree(np.concatenate([uv, -uv])).query(uv, min(_NEIGHBOURS, len(uv)))
    other = found % len(uv)
    baseline = table.first * table.shape[1] + table.second
    # At one time, the baselines to two dishes of one site agree whatever the far station's phase is.
    distances[(baseline[other] == baseline[:, None]) | (table.time[other] == table.time[:, None])] = np.inf
    nearest = np.arange(len(uv)), distances.argmin(axis=1)
    distances, found = distances[nearest], found[nearest]
    if not np.isfinite(distances).any():
        return False
    is_close = distances <= np.quantile(distances[np.isfinite(distances)], _CLOSEST)
    cosines = (values * np.append(values.conj(), values)[found]).real
    # The errors of both baselines count.
    return bool(np.average(cosines, weights=is_close * weights * weights[found % len(uv)]) > COHERENT**2)


def _moved(table: Averages, place: Array) -> Array:
    return np.exp(2j * np.pi * (table.u * place[0] + table.v * place[1]))
