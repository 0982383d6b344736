"""The loops over blobs and a coverage's nodes.

`blobs` is (blob, 6), `nodes` is (2, node) and `roots` is (node,). A vector holds each node's real and imaginary part in
turn. See `blobs.py` and `Coverage`.
"""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel

# In radii and square radii: the longest step of a centre or a spread, beyond which the linear model is poor.
_LONGEST_STEP = 0.5
# A fit of a site that has not ended after this many steps is left as it is.
_MOST_STEPS = 25
# A fit may pass through spreads this negative. Beyond, they grow without bound on the longest baselines.
LEAST_SPREAD = -0.1


@kernel
def _unit_vector(blob: Array, nodes: Array, roots: Array, out: Array) -> None:
    """out = roots · exp(i·k·q − kᵀCk/2), for the nodes k and a blob's centre q and covariance C.

    It is summed as series, to 10⁻¹⁰, because the library's sine and exponential are not vectorised.
    """
    turns_by_x = blob[1] / (2 * np.pi)
    turns_by_y = blob[2] / (2 * np.pi)
    xx = blob[3]
    xy = blob[4]
    yy = blob[5]
    for n in range(len(roots)):
        x = nodes[0, n]
        y = nodes[1, n]
        turns = turns_by_x * x + turns_by_y * y
        # The series are for half the phase and a 256th of the exponent, where they converge quickly.
        half_phase = np.pi * (turns - np.rint(turns))
        square = half_phase * half_phase
        exponent = min(max(-(xx * x * x + yy * y * y) / 2 - xy * x * y, -40.0), 40.0) / 256
        sine = cosine = amplitude = 1.0
        for k in range(8, 0, -1):
            sine = 1 - square * sine / (2 * k * (2 * k + 1))
            cosine = 1 - square * cosine / (2 * k * (2 * k - 1))
            amplitude = 1 + exponent * amplitude / k
        for _ in range(8):
            amplitude *= amplitude
        sine *= half_phase
        amplitude *= roots[n]
        out[2 * n] = amplitude * (cosine - sine) * (cosine + sine)
        out[2 * n + 1] = 2 * amplitude * sine * cosine


@kernel
def unit_vectors(blobs: Array, nodes: Array, roots: Array, out: Array) -> None:
    """Write each blob's vector at unit flux to `out` (blob, 2·node)."""
    for k in range(len(blobs)):
        _unit_vector(blobs[k], nodes, roots, out[k])


@kernel
def derivatives(blobs: Array, nodes: Array, roots: Array, out: Array) -> None:
    """Write the derivatives of each blob's vector by its six numbers to `out` (6·blob, 2·node)."""
    for k in range(len(blobs)):
        unit = out[6 * k]
        flux = blobs[k, 0]
        _unit_vector(blobs[k], nodes, roots, unit)
        for axis in range(2):
            by_centre = out[6 * k + 1 + axis]
            for n in range(len(roots)):
                factor = flux * nodes[axis, n]
                by_centre[2 * n] = -factor * unit[2 * n + 1]
                by_centre[2 * n + 1] = factor * unit[2 * n]
        for pair in range(3):
            by_spread = out[6 * k + 3 + pair]
            first = nodes[pair // 2]
            second = nodes[(pair + 1) // 2]
            share = -flux if pair == 1 else -flux / 2
            for n in range(len(roots)):
                factor = share * first[n] * second[n]
                by_spread[2 * n] = factor * unit[2 * n]
                by_spread[2 * n + 1] = factor * unit[2 * n + 1]


@kernel
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for n in range(len(first)):
        total += first[n] * second[n]
    return total


@kernel
def _subtract(vector: Array, amount: float, total: Array) -> None:
    for n in range(len(total)):
        total[n] -= amount * vector[n]


@kernel
def _linearise(
    blobs: Array, nodes: Array, roots: Array, data: Array, basis: Array, jacobian: Array, misfit: Array
) -> float:
    """Write the `jacobian`, and the `misfit`: the data less the blobs and the orthonormal `basis`. Return its χ²."""
    derivatives(blobs, nodes, roots, jacobian)
    for n in range(len(data)):
        misfit[n] = data[n]
    for k in range(len(blobs)):
        _subtract(jacobian[6 * k], blobs[k, 0], misfit)
    for k in range(len(basis)):
        _subtract(basis[k], _dot(basis[k], misfit), misfit)
    return _dot(misfit, misfit)


@kernel
def _normal_equations(jacobian: Array, free: Array, basis: Array, misfit: Array, system: Array) -> None:
    """Write the upper triangle of the Hessian to `system`, with the gradient as a last column."""
    projections = np.empty((len(free), len(basis)))
    for i in range(len(free)):
        for k in range(len(basis)):
            projections[i, k] = _dot(jacobian[free[i]], basis[k])
        for j in range(i + 1):
            system[j, i] = _dot(jacobian[free[i]], jacobian[free[j]]) - _dot(projections[i], projections[j])
        system[i, len(free)] = _dot(jacobian[free[i]], misfit)


@kernel
def _damped_step(system: Array, damping: float, step: Array) -> float:
    """Solve for the `step` by Gaussian elimination, and return its product with the gradient."""
    count = len(step)
    upper = np.empty(system.shape)
    for i in range(count):
        for j in range(i, count + 1):
            upper[i, j] = system[i, j] * (1 + damping) + 1e-300 if i == j else system[i, j]
        for k in range(i):
            for j in range(i, count + 1):
                upper[i, j] -= upper[k, i] / upper[k, k] * upper[k, j]
    gain = 0.0
    for i in range(count - 1, -1, -1):
        step[i] = (upper[i, count] - _dot(upper[i, i + 1 : count], step[i + 1 :])) / upper[i, i]
        gain += step[i] * system[i, count]
    return gain


@kernel
def _take_step(blobs: Array, free: Array, step: Array, trial: Array) -> float:
    """Write the blobs to `trial` after a step, which is shortened if need be. Return the largest variance."""
    longest = _LONGEST_STEP
    for i in range(len(free)):
        is_flux = free[i] % 6 == 0
        if not is_flux:
            longest = max(longest, abs(step[i]))
    for i in range(blobs.size):
        trial.flat[i] = blobs.flat[i]
    for i in range(len(free)):
        trial.flat[free[i]] += step[i] * _LONGEST_STEP / longest
    largest_variance = 0.0
    for k in range(len(blobs)):
        trial[k, 3] = max(trial[k, 3], LEAST_SPREAD)
        trial[k, 5] = max(trial[k, 5], LEAST_SPREAD)
        largest_variance = max(largest_variance, trial[k, 3], trial[k, 5])
    return largest_variance


@kernel
def descend(
    blobs: Array, free: Array, nodes: Array, roots: Array, data: Array, basis: Array, least_gain: float, widest: float
) -> None:
    """Minimise ‖P(data − Σ blobs' vectors)‖² in place by Levenberg–Marquardt, where P projects the `basis` out.

    `free` are the flat indices of the entries that are fitted. The fit ends when a step would gain less than
    `least_gain`, or when a variance has passed `widest`.
    """
    jacobian = np.empty((blobs.size, len(data)))
    misfit = np.empty(len(data))
    trial = np.empty(blobs.shape)
    system = np.empty((len(free), len(free) + 1))
    step = np.empty(len(free))
    damping = 1e-6
    chi2 = _linearise(blobs, nodes, roots, data, basis, jacobian, misfit)
    has_moved = True
    for _ in range(_MOST_STEPS):
        if has_moved:
            _normal_equations(jacobian, free, basis, misfit, system)
        if _damped_step(system, damping, step) < least_gain:
            return
        largest_variance = _take_step(blobs, free, step, trial)
        trial_chi2 = _linearise(trial, nodes, roots, data, basis, jacobian, misfit)
        has_moved = trial_chi2 < chi2
        if not has_moved:
            damping = max(30 * damping, 1e-4)
            continue
        chi2 = trial_chi2
        damping /= 10
        for i in range(blobs.size):
            blobs.flat[i] = trial.flat[i]
        if largest_variance > widest:
            return
