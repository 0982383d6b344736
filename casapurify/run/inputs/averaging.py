"""How a job's data were averaged."""

import numpy as np

from casapurify.io.observations.dataset import Dataset
from casapurify.model.equation.smearing import Smearing
from casapurify.run.inputs.spectral_axis import channels_of


def smearing_of(dataset: Dataset, timebin: float) -> Smearing:
    """Only the smearing by `timebin` is known to be there. A pointing has the phase centre of its first field."""
    centre = dataset.observation.centre
    frequencies, widths = channels_of(dataset)
    order = np.argsort(frequencies)
    fields = {piece.pointing: piece.field for piece in reversed(dataset.pieces)}
    phase_centres = {
        dataset.views.pointings[number]: centre.cosines_of(field.centre) for number, field in fields.items()
    }
    pointing_of = {view: dataset.views.describe(view)[0] for view in dataset.views.all()}
    return Smearing(
        frequencies=frequencies[order],
        widths=np.nan_to_num(np.abs(widths[order]), posinf=0),
        pole=np.array([0, np.cos(centre.dec), np.sin(centre.dec)]),
        centres={view: phase_centres[pointing] for view, pointing in pointing_of.items() if pointing in phase_centres},
        present={"timebin": timebin > 0},
    )
