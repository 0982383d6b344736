"""The frequency axis of the outputs, and the data that belong to each of its channels."""

import numpy as np

from casapurify.data.dataset import Dataset
from casapurify.errors import DataError
from casapurify.products.cube import Spectrum
from casapurify.run.job import Channels


def continuum_axis(dataset: Dataset) -> Spectrum:
    """One channel that spans the selection."""
    edges = [
        piece.frequencies + side * piece.window.widths[piece.channels] / 2
        for piece in dataset.pieces
        for side in (-1, 1)
    ]
    low, high = min(map(np.min, edges)), max(map(np.max, edges))
    return Spectrum(float(low + high) / 2, float(high - low) or 1.0, 1)


def cube_axis(dataset: Dataset, asked: Channels) -> Spectrum:
    """As in tclean, channel numbers count in the first selected window, and a negative width runs backwards."""
    first, window = dataset.pieces[0], dataset.pieces[0].window
    spacing = np.diff(window.frequencies)
    native = float(np.median(spacing)) if len(spacing) else float(window.widths[0])
    step = asked.width if isinstance(asked.width, float) else native * (asked.width or 1)
    if not step:
        raise DataError("The data give no channel width. Give width as a frequency, such as '1MHz'.")
    everything = np.concatenate([piece.frequencies for piece in dataset.pieces])
    if isinstance(asked.start, float):
        centre = asked.start
    else:
        if asked.start is not None and asked.start >= len(window.frequencies):
            raise DataError(
                f"start={asked.start} is beyond the {len(window.frequencies)} channels of spw {first.window.spw}."
            )
        edge = window.frequencies[asked.start] if asked.start is not None else min(everything, key=lambda f: f * step)
        centre = float(edge + np.sign(step) * max(abs(step) - abs(native), 0) / 2)
    reach = np.floor((everything - centre) / step + 0.5 + 1e-6)
    count = asked.count or int(reach.max()) + 1
    if not ((reach >= 0) & (reach < count)).any():
        raise DataError(
            f"The cube holds none of the data, which run from {everything.min() / 1e9:.6g} to "
            f"{everything.max() / 1e9:.6g} GHz. Check start, width and nchan."
        )
    return Spectrum(centre, step, count)


def data_of_channel(dataset: Dataset, spectrum: Spectrum, channel: int) -> Dataset:
    """Each channel of the data goes whole to the nearest channel of the cube."""
    edges = spectrum.first + spectrum.step * (channel + np.array([-0.5, 0.5]) - 1e-6)
    return dataset.between(edges.min(), edges.max())
