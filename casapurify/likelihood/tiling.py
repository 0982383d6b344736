"""From a whole field's sky and fit to those of a rank's tile, and back."""

from dataclasses import dataclass, replace

from casapurify.core.arrays import Array
from casapurify.core.tile import Tile
from casapurify.likelihood.likelihood import Fit, Likelihood
from casapurify.sky.model import Sky


@dataclass(frozen=True, eq=False)
class Retiling:
    """It changes nothing if both are parts or both are whole. The spectra's maps are whole on either."""

    source: Tile
    target: Tile

    @property
    def back(self) -> "Retiling":
        return Retiling(self.target, self.source)

    def image(self, own: Array) -> Array:
        if self.source.is_part == self.target.is_part:
            return own
        # A copy lets the whole image be freed.
        return self.source.whole(own) if self.source.is_part else self.target.cut(own).copy()

    def sky(self, own: Sky) -> Sky:
        return own if (pixels := self.image(own.pixels)) is own.pixels else replace(own, pixels=pixels)

    def fit(self, own: Fit) -> Fit:
        return own if (residual := self.image(own.residual)) is own.residual else replace(own, residual=residual)


def on_tiles(likelihood: Likelihood) -> tuple[Likelihood, Retiling]:
    """Divided, if the ranks can take a tile each; and the way there for its images."""
    divided = replace(likelihood, divided=likelihood.is_divisible)
    return divided, Retiling(likelihood.tile, divided.tile)


def on_field(likelihood: Likelihood) -> tuple[Likelihood, Retiling]:
    """For work that needs whole images on every rank."""
    whole = replace(likelihood, divided=False)
    return whole, Retiling(likelihood.tile, whole.tile)
