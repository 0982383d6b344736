"""A result's visibilities, written to the Measurement Set."""

from functools import partial, reduce
from pathlib import Path

import numpy as np

from casapurify.backends.wgridder import WGridder
from casapurify.core.arrays import Array
from casapurify.data.visibilities import Rows
from casapurify.io.observations import model_column
from casapurify.model.equation.backend import Backend
from casapurify.model.equation.equation import MeasurementEquation
from casapurify.run.results import Result
from casapurify.sky.component import Visible
from casapurify.sky.sky import SkyByStokes


def save_model(result: Result, scratch: Path | None) -> None:
    """Write each channel's model to MODEL_DATA. Its pixels are predicted by ducc0's wgridder."""
    backend = Backend(gridder=WGridder(), nthreads=result.nthreads)
    beyond = [result.large_scale.component] if result.large_scale else []
    with model_column.model_writer(result.dataset, scratch) as write:
        for index, channel in enumerate(result.channels):
            if channel:
                equation = MeasurementEquation(
                    grid=result.grid, backend=backend, chain=channel.chain, smearing=channel.smearing
                )
                predict = partial(_predicted, equation, [SkyByStokes(list(channel.skies.values())), *beyond])
                write(result.axis.stored_in(index) if result.axis else result.dataset, result.job.stokes, predict)
    model_column.remove_virtual_models(result.dataset)


def _predicted(equation: MeasurementEquation, parts: list[Visible], rows: Rows) -> Array:
    return reduce(np.add, (part.predict(equation.aperture(rows)) for part in parts))
