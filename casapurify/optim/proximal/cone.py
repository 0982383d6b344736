"""The polarization constraint I ≥ |P|: in closed form, and split into epigraphs."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel
from casapurify.optim.proximal.function import Function
from casapurify.optim.proximal.pixelwise import Pixelwise

# A cost that no flux is worth, which empties the pixels outside the support.
_PROHIBITIVE = 1e30


class Cone(Pixelwise):
    """x[0] ≥ ‖x[1:]‖₂ in each pixel: the second-order cone. The flux is x[0]."""

    def _shrink(self, point: Array, cost: Array | float) -> Array:
        result = point.copy()
        result[0] -= cost
        flat = result.reshape(len(result), -1)
        _project_onto_cone(flat[0], flat[1:])
        return result

    def reflect(self, state: Array, mapped: Array, relaxation: float, step: float) -> Array:
        real = state.dtype.type
        cost = np.multiply(np.broadcast_to(self.charge, state.shape[1:]), step, dtype=real, order="C")
        if self.support is not None:
            cost = np.where(self.support, cost, real(_PROHIBITIVE))
        pull = np.empty_like(state)
        update = _reflect_in_cone if len(state) > 1 else _reflect_positive
        update(state, np.ascontiguousarray(mapped), cost, real(relaxation), pull)
        return pull


class Epigraphs(Pixelwise):
    """−I ≤ Z₁ and ‖P‖₂ ≤ Z₂ in each pixel, on the planes (I, P…, Z₁, Z₂). The flux is I.

    With `HalfSpace` on (Z₁, Z₂) this is the cone (Birdi et al. 2018, eqs. 19, 38 and 40). The
    cone implies I ≥ 0, which is imposed here as well: a charge on flux then empties a pixel at once,
    where it would otherwise have to pass through Z and set the iteration ringing.
    """

    def _shrink(self, point: Array, cost: Array | float) -> Array:
        result = point.copy()
        result[0] -= cost
        # Project (I, Z₁) onto I + Z₁ ≥ 0 and I ≥ 0.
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
    """Map (t, p) in place to (h, h·p/‖p‖) with h = max(t + ‖p‖, 0)/2, unless ‖p‖ ≤ t already.

    `height` (pixel) is t, and `vector` (component, pixel) is p.
    """
    # This holds ‖p‖² first, and then the factor on p.
    scale = np.zeros_like(height)
    for component in vector:
        for i in range(height.size):
            scale[i] += component[i] * component[i]
    for i in range(height.size):
        length = np.sqrt(scale[i])
        rim = max(height[i] + length, np.float32(0)) * np.float32(0.5)
        outside = length > height[i]
        scale[i] = rim / max(length, np.float32(1e-37)) if outside else np.float32(1)
        height[i] = rim if outside else height[i]
    for component in vector:
        for i in range(height.size):
            component[i] *= scale[i]


@kernel
def _reflect_in_cone(state: Array, mapped: Array, cost: Array, relaxation: float, pull: Array) -> None:
    """Do `Function.reflect` a row at a time, which stays in the cache."""
    planes, ny, nx = state.shape
    nearest = np.empty((planes, nx), state.dtype)
    for y in range(ny):
        _prox_of_row(state, cost, y, nearest)
        for plane in range(planes):
            for x in range(nx):
                state[plane, y, x] += relaxation * (mapped[plane, y, x] - nearest[plane, x])
        _prox_of_row(state, cost, y, nearest)
        for plane in range(planes):
            for x in range(nx):
                pull[plane, y, x] = nearest[plane, x] + nearest[plane, x] - state[plane, y, x] - mapped[plane, y, x]


@kernel
def _prox_of_row(state: Array, cost: Array, y: int, nearest: Array) -> None:
    planes, nx = nearest.shape
    for plane in range(planes):
        for x in range(nx):
            nearest[plane, x] = state[plane, y, x]
    for x in range(nx):
        nearest[0, x] -= cost[y, x]
    _project_onto_cone(nearest[0], nearest[1:])


@kernel
def _reflect_positive(state: Array, mapped: Array, cost: Array, relaxation: float, pull: Array) -> None:
    """Do `Function.reflect` for a single plane, whose cone is the half-line x ≥ 0."""
    _, ny, nx = state.shape
    for y in range(ny):
        for x in range(nx):
            value = state[0, y, x]
            value += relaxation * (mapped[0, y, x] - max(value - cost[y, x], np.float32(0)))
            nearest = max(value - cost[y, x], np.float32(0))
            state[0, y, x] = value
            pull[0, y, x] = nearest + nearest - value - mapped[0, y, x]
