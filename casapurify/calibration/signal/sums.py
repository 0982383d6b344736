"""All that the data say of a term of the signal chain, as sums for each slot and baseline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from casapurify.calibration.averages import sum_by
from casapurify.calibration.signal.smoothing import SkyModes
from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.data.stokes import hands_of, response
from casapurify.data.stream import Stream
from casapurify.data.visibilities import Visibilities
from casapurify.jones.algebra import conjugate_transpose, multiply
from casapurify.jones.correction import as_matrices, hand_indices
from casapurify.jones.signal.product import product_of
from casapurify.jones.signal.term import FeedTerm, Part, Shows
from casapurify.jones.station.feeds import Feeds, can_be_turned

_HANDS = np.arange(2)


@dataclass(frozen=True, eq=False)
class FeedChunk:
    """Some rows' data, weights and model as matrices (2, 2, row, channel), in the feeds' frame."""

    rows: Visibilities
    data: Array
    weights: Array
    model: Array

    @classmethod
    def of_intensity(cls, chunk: Visibilities, model: Array) -> "FeedChunk":
        """Stokes I alone, in place of the first hand."""
        parallel = response(chunk.correlations, "I")[:, 0] != 0
        weights = chunk.weights[parallel]
        total = weights.sum(axis=0)
        corner = np.diag([1, 0]).astype(np.float32)[..., None, None]
        data, model = (
            corner * np.sum(weights * planes[parallel], axis=0) / np.where(total > 0, total, 1)
            for planes in (chunk.data, model)
        )
        return cls(chunk, data, corner * total, model)

    @classmethod
    def of(cls, chunk: Visibilities, model: Array, feeds: Feeds | None) -> "FeedChunk":
        """`model` is (correlation, row, channel)."""
        data, model = as_matrices(chunk, chunk.data, chunk.weights > 0), as_matrices(chunk, model, np.True_)
        weights = np.zeros(data.shape, np.float32)
        weights[hand_indices(chunk)] = chunk.weights
        if feeds is None or not can_be_turned(chunk.correlations):
            return cls(chunk, data, weights, model)
        hands = hands_of(chunk.correlations)
        first, second = (feeds.to_sky(chunk.time, stations, hands) for stations in (chunk.antenna1, chunk.antenna2))
        data, model = (multiply(multiply(conjugate_transpose(first), each), second) for each in (data, model))
        if {hands, *feeds.hands} != {"RL"}:
            # Each correlation is then made of all four.
            weights[:] = weights.min(axis=(0, 1))
        return cls(chunk, data, weights, model)


@dataclass(frozen=True, eq=False, kw_only=True)
class CellSums:
    """A change e of a term's values changes χ² by Σ power·|z|² − 2·Re(conj(z)·gradient), with z = e_ap + conj(e_bq).

    The arrays are (slot, a, b, p), and hold each baseline both ways round. q is p, or the other hand if `is_crossed`.
    """

    power: Array
    gradient: Array
    is_crossed: bool
    shift: SkyModes
    """Of all the sky, for a phase that both hands share."""
    chi2: float
    freedom: float
    """Of the samples that the sums are made of."""

    @property
    def cells(self) -> int:
        """The number of real measurements in the sums."""
        return int(np.count_nonzero(self.power))

    @property
    def misfit(self) -> float:
        """What a free factor on each cell would take off χ²."""
        used = self.power > 0
        return float(np.sum(np.abs(self.gradient[used]) ** 2 / self.power[used]) / 2)

    def equations(self, part: Part) -> tuple[Array, Array]:
        """The Hessians (slot, station, station) and the gradients (slot, station) of a part."""
        pattern = part.pattern
        partner = pattern[::-1] if self.is_crossed else pattern
        hessians = self.power @ (pattern * partner).real
        stations = np.arange(hessians.shape[1])
        hessians[:, stations, stations] += self.power.sum(axis=(2, 3))
        return hessians, (self.gradient.sum(axis=2) @ pattern.conj()).real

    def after(self, step: Array) -> "CellSums":
        """To first order, once the values (slot, station, hand) have taken a step."""
        partner = step[..., ::-1] if self.is_crossed else step
        gradient = self.gradient - self.power * (step[:, :, None] + partner[:, None].conj())
        moved = np.sum(self.shift.coupling * step.imag.mean(axis=2), axis=(1, 2))
        return replace(self, gradient=gradient, shift=self.shift._replace(gradient=self.shift.gradient - moved))

    def size_of(self, step: Array) -> float:
        """Σ power·|z|²."""
        return replace(self, gradient=np.zeros(1)).after(step).misfit

    def for_term(self, term: FeedTerm) -> "CellSums":
        """Over the term's own slots."""
        shift = self.shift._replace(coupling=np.array([term.gathered(each, 1) for each in self.shift.coupling]))
        return replace(self, power=term.gathered(self.power, 2), gradient=term.gathered(self.gradient, 1), shift=shift)


def cell_sums(
    chunks: Stream[FeedChunk], terms: Sequence[FeedTerm], like: FeedTerm, mean_uv: Array | None = None
) -> CellSums:
    """For a term `like` this one, with the sky seen through the `terms`. It costs one pass over the chunks.

    Given each baseline's `mean_uv`, a shift comes with the delays that undo its change across the band in the mean.
    """
    stations = like.values.shape[1]
    shape = (2, like.slots.count, stations, stations)
    power, gradient, totals = np.zeros(shape), np.zeros(shape, complex), np.zeros(2)
    shift = SkyModes(np.zeros((2, 2)), np.zeros((2, *shape[1:3])), np.zeros(2))
    is_crossed = like.shows is not Shows.IN_PARALLEL_HANDS

    def add(chunk: FeedChunk) -> None:
        rows = chunk.rows
        residual, weights, derivative = _linearised(chunk, terms, like.shows)
        weighted = weights * residual
        totals[:] += np.vdot(residual, weighted).real, 2 * np.count_nonzero(weights)
        powers, gradients = weights * np.abs(derivative) ** 2, weighted * derivative.conj()
        slots = like.slots.numbers(rows)
        if any(part.can_move_sky for part in like.parts):
            by_phase = powers.sum(axis=0, dtype=float), gradients.imag.sum(axis=0, dtype=float)
            _add_shift(shift, rows, mean_uv, slots, *by_phase)
        if slots.shape[1] == 1:
            powers = powers.sum(axis=2, keepdims=True, dtype=float)
            gradients = gradients.sum(axis=2, keepdims=True, dtype=complex)
        cells = ((slots * stations + rows.antenna1[:, None]) * stations + rows.antenna2[:, None]).ravel()
        for hand in _HANDS:
            power[hand] += np.bincount(cells, powers[hand].ravel(), power[hand].size).reshape(shape[1:])
            gradient[hand] += sum_by(cells, gradients[hand].ravel(), power[hand].size).reshape(shape[1:])

    power, as_reals, totals, *of_shift = chunks.accumulate(add, power, gradient.view(float), totals, *shift)
    power, gradient = (np.moveaxis(each, 0, -1) for each in (power, as_reals.view(complex)))
    partner = slice(None, None, -1 if is_crossed else 1)
    return CellSums(
        power=power + power.swapaxes(1, 2)[..., partner],
        gradient=gradient + gradient.swapaxes(1, 2)[..., partner].conj(),
        is_crossed=is_crossed,
        shift=SkyModes(*of_shift),
        chi2=float(totals[0]),
        freedom=float(totals[1]),
    )


def mean_baselines(chunks: Stream[FeedChunk], stations: int) -> Array:
    """(2, a, b): the mean of u and v in metres."""

    def sums(chunk: FeedChunk) -> Array:
        rows = chunk.rows
        cells = rows.antenna1 * stations + rows.antenna2
        return np.array([np.bincount(cells, each, stations**2) for each in (*rows.uvw.T[:2], None)])

    *totals, counts = chunks.sum(sums, (3, stations**2)).reshape(3, stations, stations)
    return np.array(totals) / np.maximum(counts, 1)


def with_free_spectrum(chunks: Stream[FeedChunk], terms: Sequence[FeedTerm], bandpass: FeedTerm) -> Stream[FeedChunk]:
    """With the model of each channel scaled to the data, as far as they measure that.

    A flat sky then serves for a line. A sky that phase errors have dimmed would also make the steps too long.
    """
    sums = cell_sums(chunks, terms, like=bandpass)
    power, gradient = (each.real.sum(axis=(1, 2, 3)) for each in (sums.power, sums.gradient))
    mean = gradient.sum() / (power.sum() or 1)
    gradient -= mean * power
    # The sums hold each baseline twice.
    misfit = np.sum(gradient[power > 0] ** 2 / power[power > 0]) / 2
    trust = max(1 - np.count_nonzero(power) * sums.chi2 / (sums.freedom * misfit or np.inf), 0)
    factors = (1 + mean + trust * gradient / np.where(power > 0, power, 1)).astype(np.float32)
    return chunks.map(lambda chunk: replace(chunk, model=chunk.model * factors[bandpass.slots.numbers(chunk.rows)]))


def _linearised(chunk: FeedChunk, terms: Sequence[FeedTerm], shows: Shows) -> tuple[Array, Array, Array]:
    """The residual, its weights and its derivative, (2, row, channel), of the two correlations where a term shows."""
    rows, model = chunk.rows, chunk.model
    ends = rows.antenna1, rows.antenna2
    outer = [term for term in terms if term.shows is Shows.IN_PARALLEL_HANDS]
    if inner := [term for term in terms if term not in outer]:
        first, second = (product_of(inner, rows, stations) for stations in ends)
        model = multiply(multiply(first, model), conjugate_transpose(second))
    others = _HANDS if shows is Shows.IN_PARALLEL_HANDS else _HANDS[::-1]
    first, second = (product_of(outer, rows, stations) for stations in ends)
    factors = first * second[others].conj()
    expected = factors * model[_HANDS, others]
    derivative = factors * (model[0, 0] + model[1, 1]) / 2 if shows is Shows.AS_LEAKAGE else expected
    return chunk.data[_HANDS, others] - expected, chunk.weights[_HANDS, others], derivative


def _add_shift(
    shift: SkyModes, rows: Visibilities, mean_uv: Array | None, slots: Array, powers: Array, gradients: Array
) -> None:
    """A shift's derivative is i·(u, v)·V. Across a wide band no gain can quite mimic it, but nearly."""
    baselines = np.array([rows.u, rows.v])
    if mean_uv is not None:
        offsets = rows.frequencies - rows.frequencies.mean()
        baselines -= np.multiply.outer(mean_uv[:, rows.antenna1, rows.antenna2], offsets / LIGHT_SPEED)
    shift.hessian[:] += np.tensordot(baselines * powers, baselines, ((1, 2), (1, 2)))
    shift.gradient[:] += np.tensordot(baselines, gradients, 2)
    for coupling, terms in zip(shift.coupling, baselines * powers, strict=True):
        terms = terms.sum(axis=1, keepdims=True) if slots.shape[1] == 1 else terms
        for sign, stations in ((1, rows.antenna1), (-1, rows.antenna2)):
            cells = slots * coupling.shape[1] + stations[:, None]
            coupling += sign * np.bincount(cells.ravel(), terms.ravel(), coupling.size).reshape(coupling.shape)
