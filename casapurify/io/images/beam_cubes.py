"""A Jones beam in eight FITS cubes, as DDFacet and QuartiCal read it."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy import units
from astropy.io import fits

from casapurify.core.arrays import Array
from casapurify.errors import DataError, ParameterError

_AXES = ("L", "X", "PX"), ("M", "Y", "PY"), ("FREQ",)
_PARTS = {"reim": ("re", "im"), "realimag": ("real", "imag")}
_FEWEST_PIXELS = 4
# Data may lie this share of their frequency beyond the cube's last plane, or a plane's spacing if that is more.
_BEYOND = 0.02


@dataclass(frozen=True, eq=False, kw_only=True)
class BeamCubes:
    values: Array  # (y, x, plane, 8): the real and the imaginary part of each entry of the matrix, row by row
    corner: Array  # of the first pixel along x and y, in radians
    steps: Array
    frequencies: Array  # rising
    hands: str


def is_beam_pattern(text: str) -> bool:
    return "$(corr)" in text.lower()


def read_beam_cubes(pattern: str, band: tuple[float, float]) -> BeamCubes:
    """The planes that a `band` of frequencies needs. The names have `$(corr)`, and `$(reim)` or `$(realimag)`."""
    if not any(f"$({name})" in pattern.lower() for name in _PARTS):
        raise ParameterError(f"pb={pattern!r} needs $(reim) beside $(corr), as in 'beam_$(corr)_$(reim).fits'.")
    sets = {
        hands: [_path(pattern, a + b, part) for a in hands for b in hands for part in (0, 1)] for hands in ("XY", "RL")
    }
    hands = max(sets, key=lambda hands: sum(path.is_file() for path in sets[hands]))
    if missing := [path for path in sets[hands] if not path.is_file()]:
        raise DataError(
            f"The Jones beam {pattern} lacks {missing[0]}. It needs all four correlations, each as re and im."
        )
    cubes, axes = zip(*(_read_cube(path, band) for path in sets[hands]), strict=True)
    for path, of_file in zip(sets[hands], axes, strict=True):
        if any(
            one.shape != other.shape or not np.allclose(one, other) for one, other in zip(of_file, axes[0], strict=True)
        ):
            raise DataError(f"{path} has other axes than {sets[hands][0]}. Give eight cubes on one grid.")
    values, (x, y, frequencies) = np.nan_to_num(np.stack(cubes, axis=-1)), axes[0]
    if not values[..., 0].any():
        raise DataError(f"The Jones beam {sets[hands][0]} is empty at these frequencies. Check its files.")
    if (is_blank := ~values[..., 0].any(axis=(0, 1)) | ~values[..., 6].any(axis=(0, 1))).any():
        raise DataError(
            f"The Jones beam {pattern} is blank at {frequencies[is_blank][0] / 1e9:.4g} GHz, which these data need. "
            "Fill that plane in from its neighbours."
        )
    corner, steps = np.array([x[0], y[0]]), np.array([x[1] - x[0], y[1] - y[0]])
    return BeamCubes(values=values, corner=corner, steps=steps, frequencies=frequencies, hands=hands)


def _path(pattern: str, correlation: str, part: int) -> Path:
    """A name in capitals stands for its value in capitals."""
    words = {"corr": correlation.lower(), **{name: pair[part] for name, pair in _PARTS.items()}}

    def value(found: re.Match[str]) -> str:
        word = words.get(found[1].lower(), found[0])
        return word.upper() if found[1].isupper() else word

    return Path(re.sub(r"\$\((\w+)\)", value, pattern)).expanduser()


def _read_cube(path: Path, band: tuple[float, float]) -> tuple[Array, list[Array]]:
    """(y, x, plane), and the coordinates along x, y and the planes."""
    try:
        with fits.open(path) as file:
            header, data = file[0].header, file[0].data
            numbers = [_axis_number(path, header, names) for names in _AXES]
            x, y, frequencies = (
                _coordinates(header, *pair) for pair in zip(numbers, ("deg", "deg", "Hz"), strict=True)
            )
            planes = _needed(path, frequencies, band)
            cube = np.moveaxis(data.T, [numbers[1] - 1, numbers[0] - 1, numbers[2] - 1], [0, 1, 2])
            cube = np.array(cube[:, :, planes], np.float32).reshape(len(y), len(x), len(planes))
    except (OSError, KeyError, ValueError, TypeError, AttributeError) as error:
        raise DataError(f"Cannot read {path} as a cube of a Jones beam: {error}. Check the file.") from error
    if min(len(x), len(y)) < _FEWEST_PIXELS:
        raise DataError(f"{path} has fewer than {_FEWEST_PIXELS} pixels on a side. Give a finer beam.")
    return cube, [np.radians(x), np.radians(y), frequencies[planes]]


def _axis_number(path: Path, header: fits.Header, names: tuple[str, ...]) -> int:
    for number in range(1, header["NAXIS"] + 1):
        if str(header.get(f"CTYPE{number}", "")).strip().upper() in names:
            return number
    raise DataError(f"{path} has no axis named {' or '.join(names)}. Set its CTYPE keywords.")


def _coordinates(header: fits.Header, number: int, unit: str) -> Array:
    pixels = np.arange(1, header[f"NAXIS{number}"] + 1)
    values = header.get(f"CRVAL{number}", 0) + (pixels - header[f"CRPIX{number}"]) * header[f"CDELT{number}"]
    # MeqTrees lists the planes of an irregular axis.
    if (listed := f"G{header[f'CTYPE{number}'].strip()}") + "1" in header:
        values = np.array([header[f"{listed}{pixel}"] for pixel in pixels])
    given = str(header.get(f"CUNIT{number}", "")).strip()
    return values * (1.0 if given.lower() in ("", unit.lower()) else units.Unit(given).to(unit))


def _needed(path: Path, frequencies: Array, band: tuple[float, float]) -> Array:
    """The numbers of the planes within the band and of two on each side, by rising frequency."""
    order = np.argsort(frequencies)
    known = frequencies[order]
    margin = max(_BEYOND * band[1], np.diff(known).max(initial=0))
    if band[0] < known[0] - margin or band[1] > known[-1] + margin:
        raise DataError(
            f"{path} covers {known[0] / 1e9:.4g} to {known[-1] / 1e9:.4g} GHz, and the data {band[0] / 1e9:.4g} to "
            f"{band[1] / 1e9:.4g} GHz. Give a beam for the whole band, or choose channels with spw."
        )
    low, high = np.searchsorted(known, band)
    return order[max(low - 2, 0) : high + 2]
