"""The polarization constraint I ≥ |P|: in closed form, and split into epigraphs."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.compiler import kernel
from casapurify.proximal.function import Function
from casapurify.proximal.pixelwise import Pixelwise


class Cone(Pixelwise):
    """x[0] ≥ ‖x[1:]‖₂ in each pixel: the second-order cone. The flux is x[0]."""

    def _shrink(self, point: Array, cost: Array | float) -> Array:
        result = point.copy()
        result[0] -= cost
        flat = result.reshape(len(result), -1)
        _project_onto_cone(flat[0], flat[1:])
        return result


class Epigraphs(Pixelwise):
    """−I ≤ Z₁ and ‖P‖₂ ≤ Z₂ in each pixel, on the planes (I, P…, Z₁, Z₂). The flux is I.

    With `HalfSpace` on (Z₁, Z₂) this is the cone (Birdi et al. 2018, eqs. 19, 38 and 40). The
    cone implies I ≥ 0, which is imposed here as well: a charge on flux then empties a pixel at once,
    where it would otherwise have to pass through Z and set the iteration ringing.
    """

    def _shrink(self, point: Array, cost: Array | float) -> Array:
        result = point.copy()
        result[0] -= cost
        shortfall = np.minimum(result[0] + result[-2], 0) / 2
        result[0] -= shortfall
        result[-2] = np.where(result[0] > 0, result[-2] - shortfall, np.maximum(result[-2], 0))
        np.maximum(result[0], 0, out=result[0])
        flat = result.reshape(len(result), -1)
        _project_onto_cone(flat[-1], flat[1:-2])
        return result


class HalfSpace(Function):
    """Z₁ + Z₂ ≤ 0 in each pixel, on the planes (Z₁, Z₂) (Birdi et al. 2018, eq. 32)."""

    def prox(self, point: Array, step: float) -> Array:
        return point - np.maximum(point[0] + point[1], 0) / 2


@kernel
def _project_onto_cone(height: Array, vector: Array) -> None:
    """In place: (t, p) → (h, h·p/‖p‖) with h = max(t + ‖p‖, 0)/2, unless ‖p‖ ≤ t already."""
    scale = np.zeros_like(height)
    for component in vector:
        for i in range(height.size):
            scale[i] += component[i] * component[i]
    for i in range(height.size):
        length = np.sqrt(scale[i])
        rim = max(height[i] + length, 0) / 2
        outside = length > height[i]
        scale[i] = rim / max(length, 1e-37) if outside else 1
        height[i] = rim if outside else height[i]
    for component in vector:
        for i in range(height.size):
            component[i] *= scale[i]
