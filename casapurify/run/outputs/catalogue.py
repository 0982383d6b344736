"""Writing the source list, the sky model and the sources' spectra."""

from collections.abc import Iterator

import numpy as np

from casapurify.io.output_set import OutputSet
from casapurify.io.sources.sky_model import write_sky_model
from casapurify.io.sources.source_list import SourceList, write_source_regions, write_source_table
from casapurify.io.sources.spectra import write_for_rm_tools
from casapurify.jones.directions.light_curves import LightCurves
from casapurify.run.catalogue.light_curves import light_curve_columns
from casapurify.run.results import Result


def write_catalogue(result: Result, outputs: OutputSet) -> Iterator[str]:
    """The list has one channel after another. Each suffix is yielded once its file is written."""
    observation = result.dataset.observation
    catalogues = {
        index: channel.catalogue for index, channel in enumerate(result.channels) if channel and channel.catalogue
    }
    parts = []
    for index, catalogue in catalogues.items():
        count = len(catalogue.columns["RA"])
        of_channel = {"CHAN": np.full(count, index), "FREQ": np.full(count, result.spectrum.frequencies[index])}
        parts.append(catalogue.columns | of_channel)
    # A channel may lack the spectral columns of the others.
    names = dict.fromkeys(name for part in parts for name in part)
    columns = {name: np.concatenate([part.get(name, part["RA"] * np.nan) for part in parts]) for name in names}
    write_source_table(outputs.staged("sources.fits"), SourceList(columns, observation))
    write_source_regions(outputs.staged("sources.crtf"), SourceList(columns, observation))
    yield from ("sources.fits", "sources.crtf")

    index, first = next(iter(catalogues.items()))
    for term in result.solved.by_direction:
        if isinstance(term, LightCurves) and (channel := result.channels[index]):
            curves = light_curve_columns(term, channel.sky.points, first.columns, result.job.stokes, observation.centre)
            if curves:
                write_source_table(outputs.staged("lightcurves.fits"), SourceList(curves, observation), "LIGHTCURVES")
                yield "lightcurves.fits"
    if first.sky_model:
        write_sky_model(outputs.staged("skymodel"), first.sky_model)
        yield "skymodel"
    if first.spectra:
        write_source_table(outputs.staged("spectra.fits"), SourceList(first.spectra, observation), "SPECTRA")
        yield "spectra.fits"
        if set("IQU") <= set(first.spectra):
            write_for_rm_tools(outputs.staged("spectra"), first.spectra)
            yield "spectra"
