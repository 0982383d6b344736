"""A channel's catalogue."""

from casapurify.model.visibility_term import VisibilityTerm
from casapurify.run.catalogue.columns import list_columns
from casapurify.run.catalogue.faraday_models import faraday_columns
from casapurify.run.catalogue.measured_spectra import measure_spectra
from casapurify.run.catalogue.sky_model import sky_components
from casapurify.run.catalogue.sources import find_sources
from casapurify.run.context import Channel
from casapurify.run.results import Catalogue, ChannelImage
from casapurify.spectra.renewal import Renewal


def make_catalogue(channel: Channel, image: ChannelImage, data: VisibilityTerm) -> Catalogue:
    """`data` are those of the first group of Stokes parameters. A cube has no sky model and no spectra."""
    job, centre = channel.job, channel.store.observation.centre
    group, sky = next(iter(image.skies.items()))
    entries = find_sources(image, channel.frequency, in_pixels=job.deconvolves, has_points=job.method.points)
    columns = list_columns(entries, job.stokes, list(image.outcomes[group].columns), centre)
    if job.channels:
        return Catalogue(columns=columns)
    spectra = measure_spectra(data, sky, group, entries, channel.equation.backend) if job.deconvolves else {}
    if (choice := channel.context.spectral) and sky.spectra and (band := sky.spectra.band).rotating:
        columns |= faraday_columns(entries, spectra, band, Renewal(choice.limits).limits(band))
    model = sky_components(entries, sky, job.stokes, channel.frequency, centre) if group[0] == "I" else []
    return Catalogue(columns=columns, spectra=spectra, sky_model=model)
