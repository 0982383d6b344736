"""The file that holds a model's spectra, beside its image."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.version import FORMAT_VERSION
from casapurify.errors import DataError
from casapurify.io.images.model_points import checksum
from casapurify.io.images.sky_image import SkyImage
from casapurify.sky.sky import Sky

SPECTRA = "model.spectra.npz"


def write_spectra(path: Path, skies: dict[str, Sky], model: Iterable[Array]) -> None:
    """They hold only beside the `model` image, while it is unchanged."""
    arrays = {f"{group}/{name}": array for group, sky in skies.items() for name, array in sky.arrays().items()}
    with path.open("wb") as file:
        np.savez(file, checksum=checksum(model), format_version=FORMAT_VERSION, **arrays)  # type: ignore[arg-type]


def stored_format(model: Path) -> int | None:
    """That of the spectra beside a model image, which have been read already. None if there are none."""
    path = _beside(model)
    if path == model or not path.exists():
        return None
    with np.load(path) as file:
        return int(file.get("format_version", 2))


def _beside(model: Path) -> Path:
    return Path(re.sub(r"model(\.fits)?$", SPECTRA, str(model)))


def stored_spectra(image: SkyImage) -> dict[str, Sky]:
    """By group of Stokes parameters, on the model image's grid. There are none for any other image."""
    path = _beside(image.path)
    if path == image.path or not path.exists():
        return {}
    by_group = defaultdict[str, dict[str, Array]](dict)
    try:
        with np.load(path) as file:
            for key in file if file["checksum"] == checksum(image.data) else ():
                group, _, name = key.partition("/")
                if name:
                    by_group[group][name] = file[key]
        return {group: Sky.from_arrays(arrays, group) for group, arrays in by_group.items()}
    except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise DataError(
            f"Cannot read the model's spectra, {path}: {error}. Remove it to start from a flat sky."
        ) from error
