"""A sky, divided into parts that each lie in one direction.

A point is a part. The pixels are shared among the nodes of a lattice by bilinear weights, so that whatever is applied
at the nodes is interpolated over them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array, largest
from casapurify.core.grid import Grid, Window
from casapurify.core.smoothing import smoothed
from casapurify.core.windows import bounding, corner_of
from casapurify.data.visibilities import Rows
from casapurify.jones.beams.term import Beams
from casapurify.jones.chain import Chain
from casapurify.jones.directions.sightings import Directions
from casapurify.model.equation.backend import Backend
from casapurify.model.equation.equation import MeasurementEquation
from casapurify.sky.outskirts import Outskirts
from casapurify.sky.pixels import Pixels
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky
from casapurify.sky.source import Source

# The parts only carry a change of the sky, which is a small share of it.
_ACCURACY = 1e-3
# The primary beam is divided out of the sky down to this gain.
_WEAKEST = 0.02
# The lattice grows coarser until it has no more nodes than this with emission.
_MOST_NODES = 64
_FEWEST_PIXELS = 4
# A pixel under this share of the least brightness that matters does not widen a node's window.
_TRIFLING = 0.3


@dataclass(frozen=True, eq=False, kw_only=True)
class Part(ABC):
    """It holds the true sky. `brightness` is its peak as it appears, in Jy/beam."""

    place: Array
    brightness: float

    @abstractmethod
    def terms(self, equation: MeasurementEquation, rows: Rows) -> Iterator[tuple[Array, Array]]:
        """Its visibilities are Σ fringe (row, channel) × fluxes (Stokes, channel), through an equation with no beam."""

    def intensity(self, equation: MeasurementEquation, rows: Rows) -> Array:
        """(row, channel): those of its first Stokes parameter."""
        fringe, fluxes = next(self.terms(equation, rows))
        return fringe * fluxes[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Point(Part):
    point: Points

    def terms(self, equation: MeasurementEquation, rows: Rows) -> Iterator[tuple[Array, Array]]:
        unit = replace(self.point, fluxes=np.ones((1, 1)), band=None)
        fluxes = self.point.by_channel(rows.frequencies)[..., 0]
        by_channel = np.broadcast_to(fluxes, (len(fluxes), len(rows.frequencies)))
        yield unit.predict(equation.aperture(rows))[0], np.array(by_channel, np.float32, order="C")


@dataclass(frozen=True, eq=False, kw_only=True)
class _OfTheUser(Part):
    source: Source

    def terms(self, equation: MeasurementEquation, rows: Rows) -> Iterator[tuple[Array, Array]]:
        unit = replace(self.source, fluxes=np.ones(1))
        fluxes = np.outer(self.source.fluxes, np.ones(len(rows.frequencies)))
        yield unit.predict(equation.aperture(rows))[0], fluxes.astype(np.float32)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Node(Part):
    pixels: Pixels
    """On the `window` of the `grid`."""
    grid: Grid
    window: Window

    def terms(self, equation: MeasurementEquation, rows: Rows) -> Iterator[tuple[Array, Array]]:
        planes = self._predicted(equation, rows, self.pixels)
        for number, (plane, unit) in enumerate(zip(planes, np.eye(len(planes), dtype=np.float32), strict=True)):
            if not number or plane.any():
                yield plane, np.repeat(unit[:, None], len(rows.frequencies), axis=1)

    def intensity(self, equation: MeasurementEquation, rows: Rows) -> Array:
        pixels = self.pixels.first_screen
        spectra = pixels.spectra
        stride = len(spectra.band.stokes) if spectra else len(pixels.image)
        if spectra:
            spectra = replace(
                spectra, band=replace(spectra.band, stokes="I", rotating=False), rm=np.zeros((1, 1), np.float32)
            )
        return self._predicted(equation, rows, Pixels(pixels.image[::stride], spectra))[0]

    def _predicted(self, equation: MeasurementEquation, rows: Rows, pixels: Pixels) -> Array:
        grid, centre = self.grid.placed(self.window)
        operator = equation.aperture(rows).on(grid).pixel_operator(pixels.spectra)
        return np.asarray(replace(operator, centre=centre).forward(pixels.image), np.complex64)


class SkyDivider:
    """`equation` is the data's, and `beam_width` the synthesised beam's deviation in pixels."""

    def __init__(self, equation: MeasurementEquation, beam_width: float) -> None:
        self.beams = equation.chain.first(Beams)
        self.bare = replace(
            equation, chain=Chain(), accuracy=_ACCURACY, backend=Backend(gridder=equation.backend.gridder)
        )
        """The equation that the parts are predicted with."""
        self._beam_width = beam_width

    def for_equation(self, equation: MeasurementEquation) -> "SkyDivider":
        """With its smearing, and with the gridder that this one has."""
        return SkyDivider(replace(equation, backend=self.bare.backend), self._beam_width)

    def points(self, sky: Sky) -> list[Part]:
        """Those of its points and of the user's components."""
        points, sources = sky.points, sky.sources
        true = points.with_fluxes(points.fluxes / self._pb(points.places))
        heights = np.abs(points.fluxes).max(axis=0, initial=0)
        return [
            *(_Point(place=place, brightness=heights[n], point=true[[n]]) for n, place in enumerate(points.places)),
            *(
                _OfTheUser(
                    place=each.place,
                    brightness=largest(each.fluxes),
                    source=replace(each, fluxes=each.fluxes / self._pb(each.place[None])),
                )
                for each in sources
            ),
        ]

    def nodes(self, sky: Sky, spacing: float, least: float) -> list[Part]:
        """Those of its pixels, about `spacing` radians apart, that are brighter than the `least`."""
        grid = self.bare.grid
        fields = [(sky.pixels, grid), *((each.pixels, each.grid) for each in sky.others if isinstance(each, Outskirts))]
        return [
            node for pixels, on in fields if pixels.image.any() for node in self._nodes_of(pixels, on, spacing, least)
        ]

    def brightness(self, image: Array) -> Array:
        """(y, x) in Jy/beam, for the pixels of one plane."""
        return smoothed(image, self._beam_width) * np.float32(2 * math.pi * self._beam_width**2)

    def usual(self, rows: Rows, places: Array) -> Array:
        """(channel, place): the mean primary beam that the rows see."""
        if self.beams is None:
            return np.ones((len(rows.frequencies), len(places)), np.float32)
        return self.beams.power_at(rows.view, places, rows.frequencies)

    def _pb(self, places: Array) -> Array:
        return np.maximum(self.beams.pb_at(places), _WEAKEST) if self.beams else np.ones(len(places))

    def _nodes_of(self, pixels: Pixels, grid: Grid, spacing: float, least: float) -> list[Part]:
        brightness = self.brightness(np.abs(pixels.image[0])) * (pixels.image[0] != 0)
        step = int(np.clip(spacing / max(grid.dx, grid.dy), _FEWEST_PIXELS, max(grid.shape)))
        while len(hats := list(_hats(brightness, step, least))) > _MOST_NODES:
            step = math.ceil(1.3 * step)
        nodes: list[Part] = []
        for pixel, window, weights in hats:
            east, north = np.broadcast_arrays(grid.east[:, window[1]], grid.north[window[0]])
            pb = self._pb(np.column_stack([east.ravel(), north.ravel()])).reshape(weights.shape)
            image = (pixels.image[:, *window] * (weights / pb)).astype(np.float32)
            nodes.append(
                _Node(
                    place=grid.places_of(pixel),
                    brightness=largest(brightness[window] * weights),
                    pixels=Pixels(image, pixels.spectra and pixels.spectra.within(window)),
                    grid=grid,
                    window=window,
                )
            )
        return nodes


def directions_of(parts: Sequence[Part]) -> Directions:
    places = np.array([part.place for part in parts]).reshape(-1, 2)
    return Directions(places, np.array([not isinstance(part, _Node) for part in parts], bool))


def _hats(brightness: Array, step: int, least: float) -> Iterator[tuple[Array, Window, Array]]:
    """For each node with emission: its pixel, the window that holds that, and its weights there."""
    bright = np.argwhere(brightness > least) // step
    corners = np.unique(np.concatenate([bright + corner for corner in np.ndindex(2, 2)]), axis=0)
    for pixel in corners * step:
        low, high = np.maximum(pixel - step + 1, 0), np.minimum(pixel + step, brightness.shape)
        window = slice(low[0], high[0]), slice(low[1], high[1])
        weights = np.outer(
            *(1 - np.abs(np.arange(*ends) - middle) / step for *ends, middle in zip(low, high, pixel, strict=True))
        )
        share = brightness[window] * weights
        if share.max(initial=0) > least:
            used = bounding(share > _TRIFLING * least)
            top, left = corner_of(window).tolist()
            rows, columns = (
                slice(start + span.start, start + span.stop) for start, span in zip((top, left), used, strict=True)
            )
            yield pixel, (rows, columns), weights[used]
