"""How one file's sky differs from that of the image."""

from dataclasses import dataclass, replace

import numpy as np

from casapurify.data.products import mix_planes
from casapurify.data.stokes import response
from casapurify.data.visibilities import Visibilities


@dataclass(frozen=True, kw_only=True)
class Placement:
    origin: tuple[float, float] = (0.0, 0.0)
    """Where the file's phase centre lies in the image: east and north, in radians."""
    scale: float = 1.0
    """The factor that brings its fluxes to the image's scale."""
    turn: float = 0.0
    """What is added to its EVPA, in radians."""

    def scaled_and_turned(self, chunk: Visibilities) -> Visibilities:
        if self.scale == 1 and not self.turn:
            return chunk
        cosine, sine = np.cos(2 * self.turn), np.sin(2 * self.turn)
        change = np.zeros((4, 4))
        change[1:3, 1:3] = [[cosine - 1, -sine], [sine, cosine - 1]]
        seen = response(chunk.correlations, "IQUV")
        matrix = np.round(np.eye(len(seen)) + seen @ change @ np.linalg.pinv(seen), 12)
        # A correlation that is made of several needs them all.
        is_sound = np.tensordot(matrix != 0, chunk.weights <= 0, 1) == 0
        data = mix_planes(matrix * self.scale, chunk.data) * is_sound
        return replace(chunk, data=data, weights=chunk.weights * is_sound / np.float32(self.scale**2))
