"""Each bright source's fluxes by channel, measured on the visibilities with all the other sources taken out."""

from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.products import Products
from casapurify.data.views import SINGLE_DISH
from casapurify.model.equation.backend import Backend
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.points.blobs import spreads_of
from casapurify.points.sensitivity import beam_gains, squared_beam
from casapurify.run.catalogue.entry import Entry, part_of_sky
from casapurify.sky.sky import Sky
from casapurify.spectra.totals import total_spectrum

# A source is measured if its flux is this many times its error.
_BRIGHT = 10.0
_FEWEST_CHANNELS = 2
# A template only weighs the residual, so it may be rough.
_ACCURACY = 1e-2


def measure_spectra(
    data: VisibilityTerm, sky: Sky, stokes: str, entries: list[Entry], backend: Backend
) -> dict[str, Array]:
    """Return the columns of a table with a row for each source and channel, or none if there is nothing to measure.

    S = S_model + ⟨T, r⟩ / ⟨T, T⟩ in each channel, with the error σ / √⟨T, T⟩. Here r is the data less the whole model,
    T is the visibilities of the source's own shape at unit flux, ⟨,⟩ is the weighted sum over the channel's samples,
    and σ is their scatter. That is the least-squares flux of that shape in the data less all the other sources.
    """
    frequencies = data.statistics.frequencies
    rows = [
        row
        for row, entry in enumerate(entries)
        if abs(entry.fluxes[0]) > _BRIGHT * entry.errors[0] and _is_modelled(entry)
    ]
    is_mixed = any(term.polarizes for term in data.equation.chain.directional)
    if len(frequencies) < _FEWEST_CHANNELS or not rows or is_mixed:
        return {}
    sources = [entries[row] for row in rows]
    overlaps, norms, variances = _Templates(data, sky, sources, backend).sums()
    model = np.array([total_spectrum(part_of_sky(sky, source), frequencies) for source in sources]).T
    if sky.spectra is None:
        # A flat model is what the beam leaves of the sky, at every frequency.
        model = model / np.sqrt(squared_beam(data, np.array([source.place for source in sources]), frequencies))
    is_measured = (norms > 0).all(axis=0).T
    norms = np.where(norms > 0, norms, np.nan)
    gains = np.array([source.gain for source in sources])

    def column(values: Array) -> Array:
        return np.broadcast_to(values, norms.shape[1:]).T[is_measured]

    columns = {"SOURCE": column(np.array(rows)), "FREQ": column(frequencies[:, None])}
    for name, expected, overlap, norm in zip(stokes, model, overlaps, norms, strict=True):
        columns[name] = column((expected + overlap / norm) / gains)
        columns[f"E_{name}"] = column(np.sqrt(variances[:, None] / norm) / gains)
        columns[f"MODEL_{name}"] = column(expected / gains)
    return columns


def _is_modelled(entry: Entry) -> bool:
    return bool(len(entry.members) or entry.patch)


class _Templates:
    """A compact source's shape is its Gaussian, and an extended one's is its pixels in the first Stokes parameter."""

    def __init__(self, data: VisibilityTerm, sky: Sky, sources: list[Entry], backend: Backend) -> None:
        self._data = data
        self._sky = sky
        self._rough = replace(data.equation, backend=backend, accuracy=max(_ACCURACY, data.equation.accuracy))
        self._places = np.array([source.place for source in sources])
        self._spreads = spreads_of(np.array([source.spread for source in sources]))
        shapes = {number: np.abs(part_of_sky(sky, source).image[0]) for number, source in enumerate(sources)}
        self._extended = {
            number: (patch.window, shapes[number] / shapes[number].sum())
            for number, source in enumerate(sources)
            if (patch := source.patch) and shapes[number].any()
        }
        self._compact = np.setdiff1d(range(len(sources)), list(self._extended))
        # A patch's moments may fall short of the beam's.
        self._spreads[[source.patch is not None for source in sources]] = 0

    def sums(self) -> tuple[Array, Array, Array]:
        """⟨T, r⟩ and ⟨T, T⟩ as (Stokes, channel, source), and σ² by channel, in the units of the file's weights."""
        data = self._data
        frequencies = data.statistics.frequencies
        sums = np.zeros((2, data.stokes_planes, len(frequencies), len(self._places)))
        misfits = np.zeros((2, len(frequencies)))

        def add(chunk: Products) -> None:
            if chunk.view == SINGLE_DISH:
                return
            channels = np.minimum(np.searchsorted(frequencies, chunk.frequencies), len(frequencies) - 1)
            np.add.at(np.moveaxis(sums, 2, 0), channels, chunk.unit * np.moveaxis(self._of_chunk(chunk), 2, 0))
            chi2 = chunk.unit * np.sum(chunk.weights * np.abs(chunk.data) ** 2, axis=(0, 1), dtype=float)
            np.add.at(misfits.T, channels, np.column_stack([chi2, 2 * np.count_nonzero(chunk.weights, axis=(0, 1))]))

        (overlaps, norms), (chi2, counts) = data.residuals(self._sky).accumulate(add, sums, misfits)
        return overlaps, norms, chi2 / np.maximum(counts, 1)

    def _of_chunk(self, chunk: Products) -> Array:
        data, compact = self._data, self._compact
        weighted = chunk.to_stokes(chunk.data * chunk.weights)
        weights = np.tensordot(np.abs(chunk.response.T).astype(np.float32) ** 2, chunk.weights, 1)
        sums = np.zeros((2, len(weighted), len(chunk.frequencies), len(self._places)))
        gains = beam_gains(data, chunk.view, self._places, chunk.frequencies)
        if len(compact):
            places, spreads = self._places[compact], self._spreads[compact]
            sums[0][..., compact] = (
                data.aperture(chunk).point_operator(places, spreads, by_channel=True).adjoint(weighted)[:, 0]
            )
            sums[1][..., compact] = self._tapered_weights(chunk, weights, spreads) * gains[:, compact] ** 2
        for number, (window, shape) in self._extended.items():
            grid, centre = data.grid.placed(window)
            responses = self._rough.mean_response(chunk.view, float(chunk.frequencies.mean()), window)
            apparent = shape[None]
            for response in responses:
                apparent = response.forward(apparent)
            transform = self._rough.backend.of_pixels(
                grid, chunk, accuracy=self._rough.accuracy, w_terms=True, centre=centre
            )
            # The beam's change across the band is taken as that at the source's middle.
            colour = gains[:, number] / (gains[:, number].mean() or 1)
            template = transform.forward(apparent.astype(np.float32))[0]
            sums[0, ..., number] = np.einsum("src,rc->sc", weighted, template.conj()).real * colour
            sums[1, ..., number] = np.einsum("src,rc->sc", weights, np.abs(template) ** 2) * colour**2
        return sums

    def _tapered_weights(self, chunk: Products, weights: Array, spreads: Array) -> Array:
        """Σ w·|T|² as (Stokes, channel, source). A Gaussian's square is one of twice its covariance."""
        sums = np.repeat(weights.sum(axis=1, dtype=float)[..., None], len(spreads), axis=2)
        if (resolved := spreads.any(axis=1)).any():
            squares = self._rough.backend.of_points(
                chunk, np.zeros((resolved.sum(), 2)), 2 * spreads[resolved], by_channel=True, noise=0.0, smearing=None
            )
            sums[..., resolved] = squares.adjoint(weights.astype(np.complex64))[:, : len(chunk.frequencies)]
        return sums
