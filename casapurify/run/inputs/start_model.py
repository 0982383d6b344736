"""The sky that a run starts from: the user's images, with any points and spectra, and lists of components."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.errors import DataError
from casapurify.io.file_kind import is_fits
from casapurify.io.images.sky_image import SkyImage
from casapurify.run.inputs.user_images import UserImages
from casapurify.run.stored_spectra import stored_spectra
from casapurify.sky.band import MOST_TERMS, Band
from casapurify.sky.pixels import Pixels
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky
from casapurify.sky.spectra import Screen, Spectra


@dataclass(frozen=True, eq=False)
class _Model:
    """One of the user's models: the flat sky that it is at any frequency, and how many spectral terms that takes."""

    at: Callable[[float], Sky]
    terms: int = 1
    stored: Sky | None = None
    """A sky that has its carriers."""
    on_one_screen: Callable[[float], Sky] | None = None
    """As `at`, without the stored sky's further screens and its points' structure in depth."""


def read_start(
    images: UserImages,
    paths: tuple[Path, ...],
    band: Band,
    frequency: float,
    *,
    wide: bool,
    by_order: bool,
    exact: bool,
) -> Sky:
    """The sum of the models, for the Stokes parameters of the data's `band`; at one `frequency` unless `wide`.

    A model is a Taylor term if its name ends as one does or, `by_order`, if it is one of several. Our terms are
    not Taylor's, so to be `exact`, for a start that is only to be predicted, the sky gets as many as it can have.
    """
    orders = range(len(paths)) if by_order and len(paths) > 1 else [None] * len(paths)
    models = [
        _of_components(images, path, band, exact)
        if path.is_file() and not is_fits(path, or_gzip=True)
        else _model(images, images.in_channel(path, frequency), band.stokes, frequency, order)
        for path, order in zip(paths, orders, strict=True)
    ]
    if not models:
        return Sky.empty((len(band.stokes), *images.grid.shape))
    stored = next((model.stored for model in models if model.stored), None)

    def total_at(frequency: float, on_one_screen: bool = False) -> Sky:
        skies = [
            (on_one_screen and model.stored is stored and model.on_one_screen or model.at)(frequency)
            for model in models
        ]
        return Sky.of(
            Pixels(np.sum([sky.image for sky in skies], axis=0)), Points.joined([sky.points for sky in skies])
        )

    flat = total_at(frequency)
    terms = min(max(model.terms for model in models), len(band.frequencies))
    if terms == 1 or not wide:
        return flat
    if exact and any(model.terms > 1 and not model.stored for model in models):
        terms = min(MOST_TERMS, len(band.frequencies))
    spectra = Spectra.flat(replace(band, terms=terms))
    carriers = np.array(flat.points.carriers)
    further = []
    if stored and stored.spectra:
        old = stored.spectra
        new_band = replace(spectra.band, rotating=old.band.rotating and band.stokes[:3] == "IQU", lossy=old.band.lossy)
        spectra = Spectra(new_band, old.alpha, old.rm, old.further if new_band.rotating else ())
        counts = [len(model.at(frequency).points) for model in models]
        number = [model.stored for model in models].index(stored)
        # Groups of Stokes parameters that were solved apart each have their own points.
        if counts[number] == len(stored.points):
            own = slice(sum(counts[:number]), sum(counts[: number + 1])), slice(None if new_band.rotating else 2)
            carriers[own] = stored.points.carriers[:, own[1]]
        pairs = zip(stored.pixels.by_screen()[1:], spectra.further, strict=False)
        further = [pixels.on_band(spectra.of_screen(screen)).image for pixels, screen in pairs]
    band = spectra.band
    image = band.fitted(lambda node: total_at(node, band.rotating).image, spectra.alpha, spectra.rm)
    fluxes = band.fitted(lambda node: total_at(node, band.rotating).points.fluxes, *carriers.T[:2])
    return Sky.of(
        Pixels(np.concatenate([image, *further]), spectra), replace(flat.points, fluxes=fluxes, carriers=carriers)
    )


def _of_components(images: UserImages, path: Path, band: Band, exact: bool) -> _Model:
    # SciPy's trees are slow to load.
    from casapurify.run.inputs.start_components import StartComponents

    components = StartComponents(path, images.grid, images.observation, band.stokes, exact)
    if not components.has_spectra:
        return _Model(components.at)
    flat = components.at(band.pivot)
    spectra = Spectra.flat(replace(band, rotating=components.rotates, lossy=False))
    with_carriers = Sky.of(Pixels(flat.image, spectra), replace(flat.points, carriers=components.carriers))
    return _Model(components.at, terms=MOST_TERMS if exact else 2, stored=with_carriers)


def _model(images: UserImages, image: SkyImage, stokes: str, frequency: float, order: int | None) -> _Model:
    flat = _flat_sky(images, image, stokes, frequency)
    if taylor_suffix := re.search(r"\.tt(\d)(\.fits)?$", image.path.name):
        order = int(taylor_suffix[1])
    if order is not None:
        reference = frequency if image.frequencies is None else float(image.frequencies[0])
        return _Model(lambda node: _mixed(flat, np.eye(len(stokes)) * (node / reference - 1) ** order), terms=order + 1)
    stored = {
        group: _regridded(images, image, sky)
        for group, sky in stored_spectra(image).items()
        if set(group) & set(stokes)
    }
    if not stored:
        return _Model(lambda node: flat)
    selection = _selection(stokes, "".join(stored))
    richest = max(stored.values(), key=lambda sky: sky.spectra.band.planes if sky.spectra else 0)
    simpler = [sky.on_first_screen().with_points(sky.points.without_structure()) for sky in stored.values()]

    def at(skies: Iterable[Sky], node: float) -> Sky:
        return _mixed(Sky.stacked([sky.at(node) for sky in skies]), selection)

    return _Model(
        partial(at, stored.values()),
        terms=richest.spectra.band.terms if richest.spectra else 1,
        stored=richest,
        on_one_screen=partial(at, simpler),
    )


def _selection(wanted: str, held: Sequence[str]) -> Array:
    """The matrix that takes the Stokes planes which are held to those which are wanted."""
    return np.equal.outer(list(wanted), list(held)).astype(float)


def _mixed(sky: Sky, matrix: Array) -> Sky:
    """As `Sky.mixed`, but no point is dropped, as the same ones are needed at every frequency."""
    return Sky.of(sky.pixels.mixed(matrix), sky.points.with_fluxes(matrix @ sky.points.fluxes))


def _regridded(images: UserImages, image: SkyImage, sky: Sky) -> Sky:
    """From the grid of the model's `image` to the job's."""
    grid, centre = images.grid, images.centre

    def regrid_map(values: Array) -> Array:
        if values.size == 1:
            return values
        return image.sampled_on(values, grid, centre, 1, float(np.median(values))).astype(np.float32)

    spectra = None
    if old := sky.spectra:
        further = (Screen(regrid_map(each.rm), regrid_map(each.support.astype(np.float32)) > 0) for each in old.further)
        spectra = Spectra(old.band, regrid_map(old.alpha), regrid_map(old.rm), tuple(further))
    points = Points.from_table(image.moved(sky.points.table, centre))
    return Sky.of(Pixels(image.rebinned_on(sky.image, grid, centre), spectra), points)


def _flat_sky(images: UserImages, image: SkyImage, stokes: str, frequency: float) -> Sky:
    grid, centre = images.grid, images.centre
    to_jansky = np.float32(image.jansky_per_pixel(frequency))
    image, point_table = image.without_points(frequency, centre)
    planes = image.planes(stokes, frequency) * to_jansky
    pixels = image.rebinned_on(planes, grid, centre)
    points = Points.from_flat_table(point_table).mixed(_selection(stokes, image.stokes))

    lands_in_field = pixels.any() or grid.contains(points.places).any()
    is_of_another_field = image.centre and not grid.contains(centre.cosines_of(image.centre)[:2])
    # A model that has nothing but points beyond this very field is a sound start.
    misses_field = not lands_in_field and (planes.any() or (len(points) and is_of_another_field))
    if misses_field or not set(images.stokes) & set(image.stokes):
        raise DataError(f"The startmodel {image.path} has no Stokes {stokes} inside this field. Check its coordinates.")
    return Sky.of(Pixels(pixels), points)
