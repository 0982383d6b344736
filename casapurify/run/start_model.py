"""The sky that a run starts from: the user's images, with their points and spectra where a task wrote them."""

import re
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.errors import DataError
from casapurify.io.images.model_points import checksum
from casapurify.io.images.sky_image import SkyImage
from casapurify.run.user_images import UserImages
from casapurify.sky.band import Band, Spectra
from casapurify.sky.model import Sky
from casapurify.sky.points import Points
from casapurify.sky.storage import arrays_of, sky_of

SPECTRA = "model.spectra.npz"


def write_spectra(path: Path, skies: dict[str, Sky], model: Iterable[Array]) -> None:
    """They hold only beside the `model` image, while it is unchanged."""
    arrays = {f"{group}/{name}": own for group, sky in skies.items() for name, own in arrays_of(sky).items()}
    with path.open("wb") as file:
        np.savez(file, checksum=checksum(model), **arrays)  # type: ignore[arg-type]


def stored_spectra(image: SkyImage) -> dict[str, Sky]:
    """By group of Stokes parameters, on the image's own grid."""
    path = Path(re.sub(r"model(\.fits)?$", SPECTRA, str(image.path)))
    if path == image.path or not path.exists():
        return {}
    try:
        with np.load(path) as file:
            groups = (
                {name.partition("/")[0] for name in file if "/" in name}
                if file["checksum"] == checksum(image.data)
                else ()
            )
            return {
                group: sky_of(
                    {name.partition("/")[2]: file[name] for name in file if name.startswith(f"{group}/")}, group
                )
                for group in groups
            }
    except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise DataError(
            f"Cannot read the model's spectra, {path}: {error}. Remove it to start from a flat sky."
        ) from error


def read_start(images: UserImages, paths: tuple[Path, ...], band: Band, frequency: float, wide: bool) -> Sky:
    """The sum of the models, for the Stokes parameters of the data's `band`; at one `frequency` unless `wide`."""
    parts = [_part(images, images.image(path), band.stokes, frequency) for path in paths]
    if not parts:
        return Sky.empty((len(band.stokes), *images.grid.shape))

    def at(own: float) -> Sky:
        skies = [sky_at(own) for sky_at, _, _ in parts]
        return Sky(np.sum([sky.pixels for sky in skies], axis=0), Points.joined([sky.points for sky in skies]))

    flat, terms = at(frequency), min(max(terms for _, terms, _ in parts), band.channels.shape[1])
    if terms == 1 or not wide:
        return flat
    leader = next((own for _, _, own in parts if own), None)
    rotating = bool(leader and leader.spectra and leader.spectra.band.rotating and band.stokes[:3] == "IQU")
    band, carriers = replace(band, terms=terms, rotating=rotating), flat.points.carriers
    spectra = Spectra.flat(band)
    if leader and leader.spectra:
        spectra = replace(leader.spectra, band=replace(band, lossy=leader.spectra.band.lossy))
        carriers = leader.points.carriers if len(leader.points) == len(flat.points) else carriers
    pixels = spectra.band.fitted(lambda own: at(own).pixels, spectra.alpha, spectra.rm)
    fluxes = spectra.band.fitted(lambda own: at(own).points.fluxes, *carriers.T)
    return Sky(pixels, replace(flat.points, fluxes=fluxes, carriers=carriers), spectra)


def _part(
    images: UserImages, image: SkyImage, stokes: str, frequency: float
) -> tuple[Callable[[float], Sky], int, Sky | None]:
    """One model at any frequency, its number of terms, and a sky that has its carriers."""
    flat = _flat(images, image, stokes, frequency)
    if (order := re.search(r"\.tt(\d)(\.fits)?$", image.path.name)) and image.frequencies is not None:
        power, reference = int(order[1]), float(image.frequencies[0])
        return lambda own: _scaled(flat, (own / reference - 1) ** power), power + 1, None
    stored = {
        group: _placed(images, image, sky) for group, sky in stored_spectra(image).items() if set(group) & set(stokes)
    }
    if not stored:
        return lambda own: flat, 1, None

    def at(own: float) -> Sky:
        whole, mixing = (
            Sky.stacked([sky.at(own) for sky in stored.values()]),
            np.equal.outer(list(stokes), list("".join(stored))),
        )
        return Sky(
            np.tensordot(mixing.astype(np.float32), whole.pixels, 1),
            whole.points.with_fluxes(mixing @ whole.points.fluxes),
        )

    leader = max(stored.values(), key=lambda sky: sky.spectra.band.planes if sky.spectra else 0)
    return at, leader.spectra.band.terms if leader.spectra else 1, leader


def _scaled(sky: Sky, factor: float) -> Sky:
    return Sky(sky.pixels * np.float32(factor), sky.points.with_fluxes(sky.points.fluxes * factor))


def _placed(images: UserImages, image: SkyImage, sky: Sky) -> Sky:
    grid, centre, spectra = images.grid, images.centre, sky.spectra
    if spectra:
        alpha, rm = (
            own if own.size == 1 else image.sampled_on(own, grid, centre, 1, float(np.median(own))).astype(np.float32)
            for own in (spectra.alpha, spectra.rm)
        )
        spectra = Spectra(spectra.band, alpha, rm)
    return Sky(
        image.rebinned_on(sky.pixels, grid, centre), Points.from_table(image.moved(sky.points.table, centre)), spectra
    )


def _flat(images: UserImages, image: SkyImage, stokes: str, frequency: float) -> Sky:
    grid, centre, scale = images.grid, images.centre, np.float32(image.jansky_per_pixel(frequency))
    image, rows = image.without_points(frequency, centre)
    planes = image.planes(stokes, frequency) * scale
    placed, own = image.rebinned_on(planes, grid, centre), Points.from_flat_table(rows)
    own = own.with_fluxes(np.equal.outer(list(stokes), image.stokes) @ own.fluxes)
    own = own[np.flatnonzero(own.fluxes.any(axis=0))]
    elsewhere = image.centre and not grid.contains(centre.cosines_of(image.centre)[:2])
    lands = placed.any() or grid.contains(own.places).any()
    if not set(images.stokes) & set(image.stokes) or (not lands and (planes.any() or (len(own) and elsewhere))):
        raise DataError(f"The startmodel {image.path} has no Stokes {stokes} inside this field. Check its coordinates.")
    return Sky(placed, own)
