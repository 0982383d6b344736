"""Tests for a sky that the job's parameters keep out of the model."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.smoothing import smoothed
from casapurify.core.units import format_angle
from casapurify.model.equation.smearing import KINDS
from casapurify.model.surroundings import outlier_in, surroundings
from casapurify.run.verdict.case import Case
from casapurify.run.verdict.verdict import Cause
from casapurify.sky.sky import Sky
from casapurify.steps.smearing_loss import peak_losses

# One extreme of the residual stands out if it is this many times the opposite one.
_STANDS_OUT = 1.5
# A hole is absorption if it is deeper than this share of the emission beside it, which a model may have overshot.
_DEEP = 0.3
# A source is smeared once it has lost this share of its peak.
_SMEARED = 0.02
# In σ: what the emission may lack on average. The second figure makes that significant.
_WORST_MISSING = 2.0
_LEAST_MISSING_CHI2 = 30.0


def masked_emission(case: Case) -> Cause | None:
    mask = case.channel.mask
    if mask is None or mask.all():
        return None
    residual = case.residual
    outside = np.where(mask, -np.inf, residual)
    if outside.max() < max(_STANDS_OUT * -residual.min(), case.least_peak):
        return None
    pixel = np.array(np.unravel_index(outside.argmax(), outside.shape))
    return Cause(
        "mask", f"There is emission outside the mask, {_offset(case.data.grid.places_of(pixel))}: widen the mask."
    )


def absorption(case: Case) -> Cause | None:
    task, residual = case.state.task, case.residual
    if task.stokes[0] != "I" or task.method.constraint == "signed":
        return None
    deepest = np.unravel_index(residual.argmin(), residual.shape)
    beside = 10 * smoothed(case.evidence.brightness, 3 * case.beam_width)[deepest]
    if -residual[deepest] < max(_STANDS_OUT * residual.max(), case.least_peak, _DEEP * beside):
        return None
    return Cause("absorption", "The residual is mostly negative, as absorption in a line is: set positive=False.")


def emission_outside(case: Case) -> Cause | None:
    data, sky = case.data, case.state.sky
    if (wider := surroundings(data, sky)) is None:
        return None
    wide_data, wide_sky = wider
    residual = wide_data.less(wide_sky).first_plane().fit(Sky.empty((1, *wide_data.grid.shape))).residual[0]
    if not (outlier := outlier_in(residual, wide_data.grid, data.grid, case.beam_width)):
        return None
    return Cause(
        "outside", f"There is a source outside the field, {_offset(outlier.place)}: widen imsize to include it."
    )


def smeared_by_timebin(case: Case) -> Cause | None:
    """If the residual's peak is no more than the bins take off the emission there. Such a loss is no convolution."""
    if not case.channel.job.timebin:
        return None
    brightness = case.evidence.brightness
    pixel = np.array(np.unravel_index(np.abs(case.residual).argmax(), brightness.shape))
    pixels = np.array([pixel, np.unravel_index(brightness.argmax(), brightness.shape)])
    losses = peak_losses(case.data, case.data.grid.places_of(pixels), case.beam_width)[:, KINDS.index("timebin")]
    loss = float(losses.max())
    if loss < _SMEARED or np.max(losses * brightness[*pixels.T]) < np.abs(case.residual).max():
        return None
    return Cause(
        "smearing", f"The averaging by timebin smears sources, by up to {loss:.0%} of their peak: shorten timebin."
    )


def missing_spacings(case: Case) -> Cause | None:
    """If the residual shows that the emission lacks flux on scales which the baselines hardly measure."""
    flux = case.flux
    sigmas = flux.brightness / float(case.evidence.sigmas[0])
    if sigmas < _WORST_MISSING or flux.chi2 < _LEAST_MISSING_CHI2:
        return None
    return Cause(
        "spacings",
        f"The shortest baselines miss part of the emission, whose flux is uncertain by {flux.error:.2g} Jy. Add "
        "shorter baselines, or an sdimage.",
    )


def _offset(place: Array) -> str:
    east, north = place
    return (
        f"{format_angle(abs(east), 3)} {'east' if east > 0 else 'west'} and "
        f"{format_angle(abs(north), 3)} {'north' if north > 0 else 'south'} of the centre"
    )
