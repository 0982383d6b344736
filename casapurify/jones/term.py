"""What every Jones term can say of itself, and what one that varies with direction must do."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from enum import Flag, auto
from typing import Any, Protocol, Self

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window
from casapurify.data.visibilities import Rows
from casapurify.optim.operators.operator import Operator


class Varies(Flag):
    """What a Jones term varies with."""

    NOTHING = 0
    TIME = auto()
    FREQUENCY = auto()
    STATION = auto()
    DIRECTION = auto()
    POINTING = auto()
    """From one pointing of a mosaic to the next."""


class JonesTerm:
    """One factor J of V_ab = J_a · B · J_b†, where B is the sky's coherency. It never changes.

    A term that is solved for has real parameters, its `values`. A known one is the same thing with none.
    """

    varies_with: Varies = Varies.NOTHING
    values: Array = np.zeros(0)
    spreads: Array = np.zeros(0)
    """The deviation of each value's Gaussian prior, which is centred on zero."""

    def with_values(self, values: Array) -> Self:
        updated = copy(self)
        updated.values = np.array(values)
        return updated

    def record(self) -> dict[str, Any]:
        """What has been solved, as plain data for `calibration.json`."""
        return {type(self).__name__: self.values.tolist()} if len(self.values) else {}


class Response(Protocol):
    """What a term does to the sky's Stokes parameters, as some rows see them.

    A frequency of None stands for the whole band, as a sky with a flat spectrum sees it.
    """

    @property
    def is_complex(self) -> bool:
        """Whether it makes a real sky complex, as unlike matrices at the two ends of a baseline do."""

    def on_pixels(self, window: Window, frequency: float | None) -> Operator:
        """For images (Stokes, y, x) on a window of the term's grid."""

    def on_points(self, places: Array, frequencies: Array | None) -> Operator:
        """For fluxes (Stokes, any, channel, place)."""


class DirectionalTerm(JonesTerm, ABC):
    """A term that varies over the sky. It cannot be divided out of the data, so it acts on each component."""

    polarizes: bool = True
    """Whether it mixes the Stokes parameters."""
    steepness: float = 0.0
    """A bound on |d ln(response) / d ln ν|."""
    sensitivity: float = 1.0
    """The share of all the weight that sees the best pixel."""

    @abstractmethod
    def responses(self, rows: Rows) -> Iterator[tuple[Array | None, Response]]:
        """Each set of the rows that see the sky alike, or None for all of them, with its response."""

    @abstractmethod
    def mean_response(self, view: int) -> Response | None:
        """What stands for it in the fast normal operator of a view's rows; None is the identity."""

    @abstractmethod
    def is_known_on(self, grid: Grid) -> bool:
        """Whether it has a response for the pixels of this grid. It always has one for points."""

    def acts_on(self, spectral: bool) -> bool:
        """False if a sky with or without spectra can simply be solved for as it appears through this term."""
        return True

    def window(self, view: int, main_lobe: bool) -> Window | None:
        """The pixels that a view sees at all, or that it sees well. None is every pixel."""
        return None
