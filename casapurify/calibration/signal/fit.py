"""Fitting the terms of the signal chain to a fixed sky, and judging which of them the data call for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import groupby
from typing import NamedTuple

import numpy as np

from casapurify.calibration.signal.candidates import Candidates
from casapurify.calibration.signal.smoothing import Quadratic, SkyModes, smoothed
from casapurify.calibration.signal.sums import CellSums, FeedChunk, cell_sums, mean_baselines, with_free_spectrum
from casapurify.core.arrays import Array
from casapurify.data.stream import Stream
from casapurify.jones.signal.term import Common, FeedTerm, Part, Shows

# Twice the log of the Bayes factor that a term needs, and that a part of one does.
_DECISIVE = 25.0
_SUBSTANTIAL = 6.0
# A finished sky may be out by this share, in ways that stations could mimic.
_SKY_ERROR = 0.05
# A prior is chosen again once the variance has fallen by this factor.
_DEEPER = 1.5
# In variances: a shift unsettles all the sky, so once that is steady it must gain this much.
_WORTH_A_SHIFT = 60.0
# In radians of a station's phase, as an rms.
_LONGEST_SHIFT = 0.1
# Passes go on while a step is above this rms, as the equations are linear.
_LINEAR = 0.02
_MOST_PASSES = 8
_LARGEST_STEP = 1.0
# Fewer degrees of freedom than this do not measure a variance.
_FEWEST = 20
# Single precision, as a share of the model's amplitude.
_FINEST_NOISE = 1e-5


class Trust(Enum):
    """How far the sky can be trusted."""

    ROUGH = auto()
    """It lacks flux, which amplitudes would make up for. Only phases can speak for a term."""
    STEADY = auto()
    FINISHED = auto()
    GIVEN = auto()
    """It is the user's, so it also fixes the position."""


class Improvement(NamedTuple):
    chi2: float
    """What the fit has taken off χ², in thermal variances."""
    size: float
    """The rms change of the visibilities, as a share of them."""


@dataclass(frozen=True, eq=False)
class _Noise:
    """Variances, in the units of the file's weights."""

    thermal: float
    of_cells: float
    """With the errors of the sky, as the part of the cells' misfit that does not close shows them."""
    excess: float
    """The χ² that this part may have beyond the thermal noise's."""


class SignalFit:
    """Takes up some of the `candidates` and keeps them fitted.

    A term needs decisive evidence. An unfinished sky gives that too, so the term must also explain more than all that
    no station term could. Once the sky is finished, those that are `named` need only the evidence.
    """

    def __init__(self, candidates: Candidates, named: bool) -> None:
        self._terms = {term.letter: term for term in candidates.terms}
        self._candidates = candidates
        self._named = named
        self.may_shift = True
        """Whether the terms may ask the sky to shift."""
        self._taken: set[str] = set()
        self._priors: dict[tuple[str, Part], tuple[Array | None, float]] = {}

    @property
    def terms(self) -> list[FeedTerm]:
        return [term for letter, term in self._terms.items() if letter in self._taken]

    def improve(self, chunks: Stream[FeedChunk], trust: Trust) -> Improvement:
        held = "" if trust is Trust.GIVEN else self._candidates.need_given_sky
        free = [term for letter, term in self._terms.items() if letter not in held]
        # Terms that show in the same sums, as delays and bandpasses do, share a pass and are judged together.
        groups = [[term.letter for term in group] for _, group in groupby(free, lambda term: (term.slots, term.shows))]
        total = np.zeros(2)
        for passes_left in reversed(range(_MOST_PASSES)):
            is_linear = True
            scaled = with_free_spectrum(chunks, self.terms, self._candidates.bandpass)
            for letters in groups:
                # What a large step leaves would pass for a further term.
                if is_linear or passes_left < _MOST_PASSES // 2 or self._taken & set(letters):
                    step = self._improve_group(scaled, letters, trust)
                    total += step
                    is_linear &= step[1] < _LINEAR**2
            if is_linear:
                break
        return Improvement(float(total[0]), float(np.sqrt(total[1])))

    def _improve_group(self, chunks: Stream[FeedChunk], letters: list[str], trust: Trust) -> tuple[float, float]:
        """Returns what the step takes off χ² in thermal variances, and its mean square."""
        terms = [self._terms[letter] for letter in letters]
        delays_follow = letters == ["G"] and self._taken & set("KB")
        mean_uv = mean_baselines(chunks, terms[0].values.shape[1]) if delays_follow else None
        sums = cell_sums(chunks, self.terms, like=terms[0], mean_uv=mean_uv)
        if not sums.cells:
            return 0.0, 0.0
        noise = _noise_of(sums, terms[-1].parts)
        power = sums.power.sum() / 2
        fitted, evidence, is_linear = [], 0.0, True
        for term in terms:
            new, of_term = self._fitted(term, sums, noise.of_cells, trust)
            is_taken = term.letter in self._taken
            if is_taken or of_term > _DECISIVE:
                step = term.spread(new.values - term.values)
                evidence += 0.0 if is_taken else of_term
                fitted += [new] if is_taken or is_linear else []
                is_linear &= sums.size_of(step) < _LINEAR**2 * power
                sums = sums.after(step)
        if not self._is_convincing(evidence * noise.of_cells, noise, power, trust):
            fitted = [term for term in fitted if term.letter in self._taken]
        step = sum((term.spread(term.values - self._terms[term.letter].values) for term in fitted), np.zeros((1, 1, 2)))
        self._terms.update({term.letter: term for term in fitted})
        self._taken = {letter for letter, term in self._terms.items() if term.values.any()}
        moved = sums.size_of(step)
        return moved / noise.thermal, moved / power

    def _is_convincing(self, explained: float, noise: _Noise, power: float, trust: Trust) -> bool:
        is_finished = trust in (Trust.FINISHED, Trust.GIVEN)
        return explained > noise.excess or (is_finished and (self._named or explained > _SKY_ERROR**2 * power))

    def _fitted(self, term: FeedTerm, sums: CellSums, variance: float, trust: Trust) -> tuple[FeedTerm, float]:
        """Each part is fitted in turn. Also returns the evidence for them."""
        sums = sums.for_term(term)
        values, total = term.values, 0.0
        has_data = sums.power.any(axis=(2, 3))
        for part in term.parts:
            old = part.of(values)
            problem = _problem(part, sums, old, may_shift=self.may_shift and trust is not Trust.GIVEN)
            # The search for the prior is the dear part, and only what the data can tell changes its result.
            prior, searched_at = self._priors.get((term.letter, part), (None, np.inf))
            is_due = term.letter not in self._taken or variance < searched_at / _DEEPER
            new, evidence, prior = smoothed(problem, term.steps, variance, prior, search=is_due)
            if is_due:
                self._priors[term.letter, part] = prior if evidence > _SUBSTANTIAL else None, variance
            if problem.modes is sums.shift and evidence > _SUBSTANTIAL:
                fixed = smoothed(replace(problem, modes=None), term.steps, variance, prior, search=False).values
                gain = (problem.chi2(fixed) - problem.chi2(new)) / variance
                new = _shifted(fixed, new) if trust is Trust.ROUGH or gain > _WORTH_A_SHIFT else fixed
            if evidence < _SUBSTANTIAL:
                new = np.zeros_like(new)
            elif trust is not Trust.ROUGH or part.unit == 1j or term.shows is Shows.AS_LEAKAGE:
                total += evidence
            if part.common is Common.HELD_IN_THE_MEAN and has_data.any():
                new = new - new[has_data].mean()
            step = np.clip(new - old, -_LARGEST_STEP, _LARGEST_STEP)[..., None] * part.pattern
            values, sums = values + step, sums.after(step)
        return term.with_values(values), total


def _shifted(fixed: Array, free: Array) -> Array:
    """From the values for a sky that stays towards those for one that shifts, as far as a shift is linear."""
    return fixed + (free - fixed) * min(_LONGEST_SHIFT / (np.std(free - fixed) + 1e-300), 1)


def _problem(part: Part, sums: CellSums, values: Array, may_shift: bool) -> Quadratic:
    """What the sky could take up is left free to it, and so only the prior decides the stations' share of that."""
    hessians, gradients = sums.equations(part)
    # How the value that is common to all the stations enters χ², in each slot.
    coupling, curvature, slope = hessians.sum(axis=2), hessians.sum(axis=(1, 2)), gradients.sum(axis=1)
    modes = sums.shift if part.can_move_sky and may_shift else None
    if part.common is Common.ALONE:
        return Quadratic(hessians=curvature[:, None, None], gradients=slope[:, None], values=values[:, :1])
    if part.common is Common.HELD_IN_THE_MEAN:
        modes = SkyModes(curvature.sum().reshape(1, 1), coupling[None], slope.sum().reshape(1))
    elif part.common is Common.HELD:
        shares = coupling / (curvature + 1e-12 * np.trace(hessians, axis1=1, axis2=2) + 1e-300)[:, None]
        hessians = hessians - shares[:, :, None] * coupling[:, None]
        gradients = gradients - shares * slope[:, None]
    return Quadratic(hessians=hessians, gradients=gradients, values=values, modes=modes)


def _noise_of(sums: CellSums, parts: Sequence[Part]) -> _Noise:
    """What free values for each slot and station leave in the cells does not close."""
    left, freedom = sums, float(sums.cells)
    for part in parts:
        hessians, gradients = left.equations(part)
        if part.common is Common.ALONE:
            hessians, gradients = hessians.sum(axis=(1, 2), keepdims=True), gradients.sum(axis=1, keepdims=True)
        scales = np.trace(hessians, axis1=1, axis2=2)[:, None, None]
        inverses = np.linalg.inv(hessians + (1e-9 * scales + (scales == 0)) * np.eye(hessians.shape[1]))
        left = left.after(np.einsum("tab,tb->ta", inverses, gradients)[..., None] * part.pattern)
        freedom -= np.sum(inverses * hessians)
    misfit = left.misfit
    least = _FINEST_NOISE**2 * sums.power.sum() / sums.freedom
    within_cells = sums.freedom - sums.cells
    thermal = max((sums.chi2 - sums.misfit) / within_cells if within_cells > sums.cells else 0.0, least)
    of_cells = max(misfit / freedom if freedom > _FEWEST else 0.0, thermal)
    if within_cells <= sums.cells:
        # With about one sample to a cell, the errors of the sky cannot be told from the noise.
        thermal = of_cells = of_cells if freedom > _FEWEST else max(sums.chi2 / sums.freedom, least)
    scatter = np.sqrt(2 * max(freedom, 0)) * of_cells
    return _Noise(thermal, of_cells, excess=(of_cells - thermal) * max(freedom, 0) + 2 * scatter)
