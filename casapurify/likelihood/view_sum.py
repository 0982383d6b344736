"""The fast normal operator of data that see the sky through several views."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.data.stokes import Products
from casapurify.data.views import SINGLE_DISH
from casapurify.instrument.viewed import carrier_of
from casapurify.likelihood.convolution import WIDE_FIELD_PHASE, averaged_over_field, seen_from
from casapurify.likelihood.likelihood import Likelihood
from casapurify.optim.operators.normal import Normal, sandwiched
from casapurify.optim.operators.toeplitz import Toeplitz, kernel_grid
from casapurify.parallel.threads import map_threads
from casapurify.sky.band import Band, Spectra

# In ln ν, between the nodes of a band without and with rotation. The operator is then right to a few percent.
_NODE_STEP, _ROTATING_NODE_STEP = 0.15, 0.09


@dataclass(frozen=True, eq=False)
class _Term:
    view: int
    frequency: float
    window: Window
    normal: Normal


class ViewSum(Normal):
    """N ≈ Σ_g B_g† T_g B_g, over the views and over some nodes in frequency.

    B_g is the carrier times the beam, on the pixels under its main lobe, and T_g convolves with the PSF of that
    direction. Each channel's weight is shared between the two nodes around it, so the sum errs on the stiff side. The
    ranks divide the terms among them. `model`, the convolution with all the data's PSF, preconditions.
    """

    def __init__(self, likelihood: Likelihood, model: Toeplitz, whole_field: bool) -> None:
        self._likelihood, self._model = likelihood, model
        self._terms = list(_terms(likelihood, whole_field))
        self.use_spectra(likelihood.spectra)

    def use_spectra(self, spectra: Spectra | None) -> None:
        """New carriers on the same band."""
        beams, self._carriers = self._likelihood.beams, []
        for term in self._terms:
            carrier = carrier_of(spectra, beams, term.view, term.frequency)
            if beams:
                outer = beams.window(term.view)
                inner = tuple(
                    slice(own.start - whole.start, own.stop - whole.start)
                    for own, whole in zip(term.window, outer, strict=True)
                )
                turn = (
                    carrier.turn
                    if carrier.turn is None or carrier.turn[0].size == 1
                    else carrier.turn[:, *inner].copy()
                )
                carrier = replace(carrier, gain=carrier.gain[inner].copy(), turn=turn)
            self._carriers.append(carrier)

    def forward(self, image: Array) -> Array:
        def apply(indices: range) -> Array:
            total = np.zeros_like(image)
            for index in indices:
                term, carrier = self._terms[index], self._carriers[index]
                total[:, *term.window] += carrier.adjoint(term.normal.forward(carrier.forward(image[:, *term.window])))
            return total

        threads = max(min(self._likelihood.nthreads, len(self._terms)), 1)
        total, *others = map_threads(apply, [range(thread, len(self._terms), threads) for thread in range(threads)])
        for other in others:
            total += other
        return self._likelihood.ranks.team.total(total)

    def precondition(self, image: Array, shift: float) -> Array:
        return self._model.precondition(image, shift)


def _nodes(band: Band) -> Array:
    step = _ROTATING_NODE_STEP if band.rotating else _NODE_STEP
    return band.quantiles(max(int(np.ceil(np.sqrt(12) * band.spread / step)) + 1, 2 * band.terms))


def _terms(likelihood: Likelihood, whole_field: bool) -> Iterator[_Term]:
    beams, grid, ranks, count = likelihood.beams, likelihood.grid, likelihood.ranks.team, 0
    for view, frequency, share in shares_of(likelihood):
        window = beams.window(view, main_lobe=True) if beams else (slice(0, grid.ny), slice(0, grid.nx))
        if not (part := seen_from(share, *grid.placed(window))).grid.size:
            continue
        part = averaged_over_field(part) if whole_field and part.w_phase > WIDE_FIELD_PHASE else part
        kernels = part.kernels(kernel_grid(part.grid))
        if any(kernel.any() for kernel in kernels.values()):
            if count % ranks.size == ranks.rank:
                normal: Normal = Toeplitz(part.grid, kernels)
                normal = sandwiched(normal, likelihood.mueller) if likelihood.mueller else normal
                yield _Term(view, frequency, window, normal)
            count += 1


def shares_of(likelihood: Likelihood) -> list[tuple[int, float, Likelihood]]:
    """Each term's view, its frequency, and its share of the weights as a plain likelihood."""
    beams, statistics = likelihood.beams, likelihood.statistics
    if not likelihood.has_views:
        return [(0, statistics.frequency, likelihood.plain)]
    nodes = _nodes(likelihood.spectra.band) if likelihood.spectra else np.array([statistics.frequency])
    views = [*statistics.views, *([SINGLE_DISH] if beams.has_single_dish else [])] if beams else [0]

    def chunks(view: int, node: int) -> Iterator[Products]:
        for whole in likelihood.chunks():
            if beams and whole.view != view:
                continue
            for chunk in whole.parts() if len(nodes) > 1 else (whole,):
                shares = np.interp(chunk.frequencies, nodes, np.arange(len(nodes)) == node).astype(np.float32)
                if (used := shares > 0).any():
                    weights = chunk.weights[..., used] * shares[used]
                    yield replace(
                        chunk, frequencies=chunk.frequencies[used], data=weights, weights=weights,
                        unit=chunk.unit * statistics.weight / likelihood.weight, layout=(),
                    )  # fmt: skip

    return [
        (view, float(frequency), replace(likelihood.plain, chunks=partial(chunks, view, node)))
        for view in views
        for node, frequency in enumerate(nodes)
    ]
