"""The curvature of χ² in the points' parameters, for each cluster of neighbours alone."""

from collections.abc import Iterator

import numpy as np

from casapurify.core.arrays import Array
from casapurify.instrument.aperture import mueller_at
from casapurify.likelihood.likelihood import Likelihood
from casapurify.points import thresholds
from casapurify.points.coverage import Coverage, free_parameters
from casapurify.sky.points import Points


def sensitivities(likelihood: Likelihood, places: Array) -> Array:
    """(plane, place): the residual image's peak for a point of 1 Jy that the model lacks."""
    whole, statistics = likelihood.whole_field, likelihood.statistics
    weights = statistics.weights / statistics.weight
    if not whole.mueller:
        return np.tile(weights[:, None], (likelihood.terms, len(places)))
    squares = mueller_at(whole.mueller, whole.grid, places).matrix[:, :, 0] ** 2
    return np.tile(np.maximum(np.tensordot(weights, squares, 1), 1e-12), (likelihood.terms, 1))


def clusters(coverage: Coverage, places: Array, link: float = thresholds.NEIGHBOURS) -> list[Array]:
    """The indices of each set of places that steps of `link` radii join."""
    labels, q = np.arange(len(places)), places @ coverage.metric @ [1, 1j]
    order = np.argsort(q.real)
    # In order of their first coordinate, places that are `step` apart soon have no near pair among them.
    for step in range(1, len(order)):
        gaps = q[order[step:]] - q[order[:-step]]
        if gaps.real.min() >= link:
            break
        for index in np.flatnonzero(np.abs(gaps) < link).tolist():
            one, other = labels[order[index]], labels[order[index + step]]
            if one != other:
                labels[labels == max(one, other)] = min(one, other)
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def hessians(
    coverage: Coverage, points: Points, sensitivity: Array, nuisance: Array | None = None
) -> Iterator[tuple[Array, Array]]:
    """For sets of k clusters: the flat indices (k, n) of their parameters in a table (point, Stokes + 5), and
    their Hessians (k, n, n).

    The table's columns are the fluxes and then a blob's geometry. Where `nuisance` (point,) is true, the
    smooth background under the point is left free.
    """
    planes, blobs = len(points.fluxes), coverage.blobs(points, np.zeros(2))
    blobs[:, 0] = 1
    free = np.column_stack([np.ones((len(points), planes), bool), free_parameters(points.resolved)[:, 1:]])
    indices = np.arange(free.size).reshape(free.shape)
    nuisance, groups = np.zeros(len(points), bool) if nuisance is None else nuisance, clusters(coverage, points.places)
    plain = ~(nuisance | points.resolved)
    lone = [members[0] for members in groups if len(members) == 1 and plain[members[0]]]
    by_place = np.sum(sensitivity[:, lone] * points.fluxes[:, lone] ** 2, axis=0)
    diagonals = np.column_stack([*sensitivity[:, lone], by_place, by_place])
    yield indices[lone, : planes + 2], diagonals[:, None] * np.eye(planes + 2)
    for members in groups:
        if len(members) == 1 and plain[members[0]]:
            continue
        used, fluxes, seen = free[members], points.fluxes[:, members], sensitivity[:, members]
        covered = members[nuisance[members]]
        slopes = coverage.jacobian(blobs[members])
        if len(covered):
            basis = np.linalg.qr(background_vectors(coverage, blobs[covered, 1:3]).T)[0]
            slopes -= slopes @ basis @ basis.T
        rows = np.zeros((*used.shape, planes, slopes.shape[-1]))
        rows[:, range(planes), range(planes)] = slopes[:, :1] * np.sqrt(seen).T[..., None]
        rows[:, planes:] = slopes[:, 1:, None] * (fluxes * np.sqrt(seen)).T[:, None, :, None]
        rows = rows[used].reshape(used.sum(), -1)
        yield indices[members][used][None], (rows @ rows.T)[None]


def background_vectors(coverage: Coverage, centres: Array) -> Array:
    """(3·centre, 2·node): a wide Gaussian of 1 Jy at each q, and its derivatives by q."""
    width = thresholds.BACKGROUND**2
    blobs = np.array([[1, *centre, width, 0, width] for centre in centres])
    return coverage.jacobian(blobs)[:, :3].reshape(3 * len(centres), -1)
