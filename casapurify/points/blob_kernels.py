"""The loops over blobs and the coverage's nodes. A vector holds each node's real and imaginary part in turn."""

import numpy as np

from casapurify.compiler.kernel import kernel
from casapurify.core.arrays import Array

# In radii and square radii: the longest step of the geometry.
_LONGEST_STEP, _MOST_STEPS = 0.5, 25
# A fit may pass through spreads this negative. Beyond, they grow without bound on the longest baselines.
LEAST_SPREAD = -0.1


@kernel
def _unit(blob: Array, nodes: Array, roots: Array, out: Array) -> None:
    """By series, to 10⁻¹⁰: the library's sine and exponential are not vectorised."""
    east, north, xx, xy, yy = blob[1] / (2 * np.pi), blob[2] / (2 * np.pi), blob[3], blob[4], blob[5]
    for n in range(len(roots)):
        x, y = nodes[0, n], nodes[1, n]
        turns = east * x + north * y
        half, size = np.pi * (turns - np.rint(turns)), 1.0
        square, sine, cosine = half * half, 1.0, 1.0
        power = min(max(-(xx * x * x + yy * y * y) / 2 - xy * x * y, -40.0), 40.0) / 256
        for k in range(8, 0, -1):
            sine, cosine = 1 - square * sine / (2 * k * (2 * k + 1)), 1 - square * cosine / (2 * k * (2 * k - 1))
            size = 1 + power * size / k
        for _ in range(8):
            size *= size
        sine, size = sine * half, size * roots[n]
        out[2 * n], out[2 * n + 1] = size * (cosine - sine) * (cosine + sine), 2 * size * sine * cosine


@kernel
def units(blobs: Array, nodes: Array, roots: Array, out: Array) -> None:
    for k in range(len(blobs)):
        _unit(blobs[k], nodes, roots, out[k])


@kernel
def slopes(blobs: Array, nodes: Array, roots: Array, out: Array) -> None:
    """`out` is (6·blob, 2·node)."""
    for k in range(len(blobs)):
        unit, flux = out[6 * k], blobs[k, 0]
        _unit(blobs[k], nodes, roots, unit)
        for axis in range(2):
            own = out[6 * k + 1 + axis]
            for n in range(len(roots)):
                factor = flux * nodes[axis, n]
                own[2 * n], own[2 * n + 1] = -factor * unit[2 * n + 1], factor * unit[2 * n]
        for pair in range(3):
            own, first, second = out[6 * k + 3 + pair], nodes[pair // 2], nodes[(pair + 1) // 2]
            share = -flux if pair == 1 else -flux / 2
            for n in range(len(roots)):
                factor = share * first[n] * second[n]
                own[2 * n], own[2 * n + 1] = factor * unit[2 * n], factor * unit[2 * n + 1]


@kernel
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for n in range(len(first)):
        total += first[n] * second[n]
    return total


@kernel
def _linearise(blobs: Array, nodes: Array, roots: Array, data: Array, basis: Array, rows: Array, left: Array) -> float:
    """The slopes, and what is `left` of the data once the blobs and the orthonormal `basis` are out. Returns its χ²."""
    slopes(blobs, nodes, roots, rows)
    for n in range(len(data)):
        left[n] = data[n]
    for k in range(len(blobs) + len(basis)):
        own = rows[6 * k] if k < len(blobs) else basis[k - len(blobs)]
        amount = blobs[k, 0] if k < len(blobs) else _dot(own, left)
        for n in range(len(data)):
            left[n] -= amount * own[n]
    return _dot(left, left)


@kernel
def _normal_equations(rows: Array, free: Array, basis: Array, left: Array, system: Array) -> None:
    """The upper triangle of the Hessian, and the gradient as a last column."""
    shadows = np.empty((len(free), len(basis)))
    for i in range(len(free)):
        for k in range(len(basis)):
            shadows[i, k] = _dot(rows[free[i]], basis[k])
        for j in range(i + 1):
            system[j, i] = _dot(rows[free[i]], rows[free[j]]) - _dot(shadows[i], shadows[j])
        system[i, len(free)] = _dot(rows[free[i]], left)


@kernel
def _damped_step(system: Array, damping: float, step: Array) -> float:
    """By elimination. Returns the step's product with the gradient."""
    count, own, gain = len(step), np.empty(system.shape), 0.0
    for i in range(count):
        for j in range(i, count + 1):
            own[i, j] = system[i, j] * (1 + damping) + 1e-300 if i == j else system[i, j]
        for k in range(i):
            for j in range(i, count + 1):
                own[i, j] -= own[k, i] / own[k, k] * own[k, j]
    for i in range(count - 1, -1, -1):
        step[i] = (own[i, count] - _dot(own[i, i + 1 : count], step[i + 1 :])) / own[i, i]
        gain += step[i] * system[i, count]
    return gain


@kernel
def descend(
    blobs: Array, free: Array, nodes: Array, roots: Array, data: Array, basis: Array, least_gain: float, widest: float
) -> None:
    """Levenberg–Marquardt, in place, on the `free` entries of the blobs. It ends at a spread beyond the `widest`."""
    rows, left, trial = np.empty((blobs.size, len(data))), np.empty(len(data)), np.empty(blobs.shape)
    system, step, damping = np.empty((len(free), len(free) + 1)), np.empty(len(free)), 1e-6
    chi2, moved = _linearise(blobs, nodes, roots, data, basis, rows, left), True
    for _ in range(_MOST_STEPS):
        if moved:
            _normal_equations(rows, free, basis, left, system)
        if _damped_step(system, damping, step) < least_gain:
            return
        longest, spread = _LONGEST_STEP, 0.0
        for i in range(len(free)):
            longest = max(longest, abs(step[i]) * (free[i] % 6 > 0))
        for i in range(blobs.size):
            trial.flat[i] = blobs.flat[i]
        for i in range(len(free)):
            trial.flat[free[i]] += step[i] * _LONGEST_STEP / longest
        for k in range(len(blobs)):
            trial[k, 3], trial[k, 5] = max(trial[k, 3], LEAST_SPREAD), max(trial[k, 5], LEAST_SPREAD)
            spread = max(spread, trial[k, 3], trial[k, 5])
        found = _linearise(trial, nodes, roots, data, basis, rows, left)
        moved = found < chi2
        chi2, damping = (found, damping / 10) if moved else (chi2, max(30 * damping, 1e-4))
        for i in range(blobs.size * moved):
            blobs.flat[i] = trial.flat[i]
        if moved and spread > widest:
            return
