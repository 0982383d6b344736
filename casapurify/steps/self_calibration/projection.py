"""Projecting the station terms' next step out of the pixels' problem."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from casapurify.calibration.equations import Linearisation, Unknowns
from casapurify.imaging.state import State
from casapurify.jones.station_term import StationTerm
from casapurify.model.equation.equation import MeasurementEquation
from casapurify.model.fit import Nuisance
from casapurify.optim.operators.lowrank import KERNEL_ACCURACY
from casapurify.sky.component import Component
from casapurify.sky.sky import Sky

# Values are projected out while there are at most this many,
_MOST_MODES = 1500
# and while their images hold at most this many pixels in all.
_MOST_MODE_PIXELS = 6e7
# A gauge is held by a prior that is this much stiffer than the term's stiffest.
_GAUGE_STIFFNESS = 1e4


def linearisation_of(state: State) -> Linearisation:
    return Linearisation(store=state.store, data=state.data, sky=state.sky, stokes=state.task.stokes)


def besides_pixels(sky: Sky) -> tuple[Component, ...]:
    return (sky.points, *sky.others) if len(sky.points) else sky.others


def equation_for_images(state: State, few_beams: bool) -> MeasurementEquation:
    """Among few beams, the values' images must be as precise as the low-rank form that they are used with."""
    equation = state.data.equation
    if not few_beams:
        return equation
    # Such transforms are too small to gain from threads.
    return replace(equation, accuracy=KERNEL_ACCURACY, backend=replace(equation.backend, nthreads=1))


def nuisance_of(state: State, terms: Sequence[StationTerm], *, variance: float, few_beams: bool) -> Nuisance | None:
    """The `Nuisance` of the terms' values. If they are too many, the terms nearest the correlator are left out."""
    sky = state.sky
    unknowns = Unknowns(state.chain, terms)
    while len(unknowns) > min(_MOST_MODES, _MOST_MODE_PIXELS / sky.image.size):
        unknowns = Unknowns(state.chain, unknowns.terms[1:])
    if not unknowns.terms:
        return None
    # A value's image takes a transform for each pointing. Rough ones serve if they only meet the pixels' change.
    rough = state.data.equation.is_mosaic
    linearisation = linearisation_of(state)
    hessian, gradient, _ = linearisation.normal_equations(unknowns, less=None if rough else besides_pixels(sky))
    precision = variance / unknowns.spreads**2
    hessian = hessian.toarray() + np.diag(precision)
    for term, span in unknowns.spans:
        for gauge in term.gauges(spectral=sky.spectra is not None):
            hessian[span, span] += _GAUGE_STIFFNESS * precision[span].max() * np.outer(gauge, gauge)
    whitening = np.linalg.inv(np.linalg.cholesky(hessian))

    equation = state.data.rough_equation if rough else equation_for_images(state, few_beams)
    modes = np.tensordot(whitening, linearisation.images(unknowns, equation), 1)
    scores = whitening @ (gradient - precision * unknowns.values)
    if rough:
        scores += np.tensordot(modes, sky.image, 3)
    return Nuisance(modes, scores, offset=float(precision @ unknowns.values**2))
