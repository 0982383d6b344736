"""What a region of a finished image holds, with errors."""

import logging
from functools import cached_property
from typing import Any

import numpy as np

from casapurify.analysis.photometry import beam_scatter, psf_scatter
from casapurify.analysis.polarization import DETECTED_SIGMAS, FEWEST_RM_CHANNELS, linear_polarization, rotation_measure
from casapurify.analysis.power_law import spectral_index
from casapurify.core.arrays import Array
from casapurify.core.beam import convolve
from casapurify.core.direction import Direction
from casapurify.core.grid import LIGHT_SPEED, Window
from casapurify.core.windows import bounding, overlap, whole, within
from casapurify.errors import DataError
from casapurify.io.images.image_reader import read_image
from casapurify.io.images.image_set import ImageSet
from casapurify.io.images.regions import ds9_mask, is_ds9, region_mask
from casapurify.run.stored_spectra import stored_spectra
from casapurify.sky.pixels import Pixels
from casapurify.sky.sky import Sky
from casapurify.spectra.totals import total_columns

log = logging.getLogger(__name__)

# In σ: a pixel of the restored image is the model's, and no longer the dirty image's, if the model is this bright.
_MODELLED = 5.0


class RegionMeter:
    """Measures one `channel` of some images, or the mean of all."""

    def __init__(self, images: ImageSet, channel: int | None) -> None:
        self._images = images
        self._channels = images.chosen(channel)
        self._frequencies = None if images.frequencies is None else images.frequencies[self._channels]

    def measure(self, region: str, name: str) -> dict[str, float]:
        """The flux is the sum of the restored image over the primary beam, in beams. `name` is for messages."""
        window, mask = self._pixels(region, name)
        measured = [self._in_channel(channel, window, mask) for channel in self._channels]
        fluxes, errors, blank = (np.array(each) for each in zip(*measured, strict=True))
        if (blank == 1).any():
            raise DataError(f"{name} lies where the image is blank.")
        if blank.any():
            log.warning(
                "%s has %.0f%% of its pixels where the image is blank. They are left out.", name, 100 * blank.max()
            )

        spectral: dict[str, Array] = {}
        if len(fluxes) > 1 and self._frequencies is not None and not self._images.is_line:
            spectral, fluxes = self._across_channels(fluxes, errors, self._frequencies)
        found: dict[str, Any] = {}
        mean_errors = np.linalg.norm(errors, axis=0) / len(errors)
        for stokes, flux, error in zip(self._images.stokes, fluxes.mean(axis=0), mean_errors, strict=True):
            found[stokes], found[f"E_{stokes}"] = flux, error
        found |= spectral | self._of_model(window, mask, mean_errors)
        if {"Q", "U"} <= set(found):
            found |= linear_polarization(found)
        found |= _upper_limits(found)
        if self._frequencies is not None:
            found["FREQ"] = self._frequencies.mean()
        return {key: float(np.ravel(value)[0]) for key, value in found.items()}

    def _pixels(self, region: str, name: str) -> tuple[Window, Array]:
        images = self._images
        centre = images.centre or Direction(0.0, 0.0)
        draw = ds9_mask if is_ds9(region) else region_mask
        mask = draw(region, images.grid, centre, placement=images.placement)
        if not mask.any():
            raise DataError(f"{name} covers no pixel of the image. Check its coordinates and its size.")
        window = bounding(mask)
        return window, mask[window]

    def _in_channel(self, channel: int, window: Window, mask: Array) -> tuple[Array, Array, float]:
        """The fluxes and their errors by Stokes parameter, and the share of the region that is blank."""
        images = self._images
        planes = images.read(images.leading)[channel][:, *window]
        gain = self._pb[min(channel, len(self._pb) - 1)][0][window] if self._pb is not None else np.ones(mask.shape)
        is_known = mask & np.isfinite(planes).all(axis=0) & (gain > 0)
        weights = np.where(is_known, images.to_jansky(channel) / np.where(is_known, gain, 1), 0)
        fluxes = np.sum(np.nan_to_num(planes) * weights, axis=(1, 2))
        return fluxes, images.noise[channel] * self._scatter(channel, window, weights), 1 - is_known.sum() / mask.sum()

    def _scatter(self, channel: int, window: Window, weights: Array) -> Array:
        """By Stokes parameter: the rms of the weighted sum of noise whose own rms is one.

        Where the model has taken up the emission, the noise has the restoring beam's correlation. Elsewhere it is the
        dirty image's, and has the PSF's.
        """
        images = self._images
        if not images.beams:
            return np.array(np.linalg.norm(weights))
        restored = beam_scatter(weights, images.beams[channel], images.steps)
        psf, residual = images.read("psf"), images.read("residual")
        if psf is None or residual is None or not weights.any():
            return np.array(restored)
        model = np.abs(images.read(images.leading)[channel][:, *window] - residual[channel][:, *window])
        is_modelled = np.nan_to_num(model) > _MODELLED * images.noise[channel][:, None, None]
        shares = np.sum(is_modelled * weights, axis=(1, 2)) / weights.sum()
        return np.sqrt(shares * restored**2 + (1 - shares) * psf_scatter(weights, psf[channel][0]) ** 2)

    @cached_property
    def _pb(self) -> Array | None:
        return self._images.read("pb") if self._images.is_for_pbcor else None

    def _across_channels(self, fluxes: Array, errors: Array, frequencies: Array) -> tuple[dict[str, Array], Array]:
        """The index and the RM of a cube, and its fluxes with Q and U turned to the mean frequency."""
        stokes = self._images.stokes
        errors = np.maximum(errors, 1e-7 * np.abs(fluxes).max() + 1e-30)
        found = {}
        if stokes[0] == "I":
            found["ALPHA"], found["E_ALPHA"] = spectral_index(fluxes[:, :1], errors[:, 0], frequencies)
        if not ({"Q", "U"} <= set(stokes) and len(frequencies) >= FEWEST_RM_CHANNELS):
            return found, fluxes
        q, u = map(stokes.index, "QU")
        rm = rotation_measure(fluxes[..., None, None], stokes, errors, frequencies.tolist())["rm"].ravel()
        squares, weights = (LIGHT_SPEED / frequencies) ** 2, errors[:, q] ** -2
        turns = np.exp(2j * np.nan_to_num(rm) * ((LIGHT_SPEED / frequencies.mean()) ** 2 - squares))
        turned = (fluxes[:, q] + 1j * fluxes[:, u]) * turns
        fluxes = fluxes.copy()
        fluxes[:, q], fluxes[:, u] = turned.real, turned.imag
        leverage = weights @ (squares - np.average(squares, weights=weights)) ** 2
        error = 1 / (2 * abs(np.average(turned, weights=weights)) * np.sqrt(leverage) + 1e-300)
        return found | {"RM": rm, "E_RM": np.where(np.isnan(rm), np.nan, error)}, fluxes

    def _of_model(self, window: Window, mask: Array, errors: Array) -> dict[str, float]:
        """The index and the RM of a wide band, which are those of the restored model's sum over the region."""
        if self._model is None or self._frequencies is None:
            return {}
        sky, grid, beam = self._model, self._images.grid, self._images.beams[0]
        down, along = (
            slice(span.start - reach, span.stop + reach) for span, reach in zip(window, beam.reach(grid), strict=True)
        )
        wider = overlap((down, along), whole(grid.shape))
        small, points = sky.points.seen_in(grid, wider)
        in_beams = np.zeros(small.shape, np.float32)
        in_beams[within(wider, window)] = mask * self._images.to_jansky(0)
        # The share of each pixel's and each point's flux that the beam puts into the region.
        pixels = Pixels(
            sky.image[:, *wider] * convolve(in_beams, beam, small), sky.spectra and sky.spectra.within(wider)
        )
        points = points[small.contains(points.places)]
        units = (points[[number]].with_fluxes(np.ones((1, 1))) for number in range(len(points)))
        shares = [np.sum(unit.restored(beam, small) * in_beams) for unit in units]
        part = Sky.of(pixels, points.with_fluxes(points.fluxes * shares))
        return total_columns(part, errors, float(self._frequencies[0]))

    @cached_property
    def _model(self) -> Sky | None:
        """The first group of Stokes parameters, if the run has stored its spectra."""
        images = self._images
        path = images.beside("model.fits") or images.beside("model")
        if not (path and images.beside("model.spectra.npz") and images.beams):
            return None
        return next(iter(stored_spectra(read_image(path)).values()), None)


def _upper_limits(found: dict[str, Array]) -> dict[str, Array]:
    """For what is not detected: its size plus three errors. They are NaN for the rest."""
    limits = {}
    for name in ("I", "V", "P"):
        if name in found:
            size = np.maximum(found[name], 0) if name == "I" else np.abs(found[name])
            margin = DETECTED_SIGMAS * found[f"E_{name}"]
            limits[f"{name}_LIMIT"] = np.where(np.abs(found[name]) > margin, np.nan, size + margin)
    if "FRACTION" in found:
        limits["FRACTION_LIMIT"] = limits["P_LIMIT"] / np.where(np.isnan(found["FRACTION"]), np.nan, found["I"])
    return limits
