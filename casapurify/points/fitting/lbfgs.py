"""L-BFGS (Nocedal 1980) for a function whose Hessian is near the identity.

Unlike SciPy's, it lets the caller judge each step before paying for it, as every evaluation is a pass over the data.
"""

from collections.abc import Callable

import numpy as np

from casapurify.core.arrays import Array

# Rounding in the function hides the gain of a step that is shorter than this, which the gradients still show.
_SHORT_STEP = 3.0


def minimise(
    objective: Callable[[Array], tuple[float, Array]],
    size: int,
    *,
    is_done: Callable[[Array], bool],
    tolerance: float,
    most_steps: int,
) -> tuple[Array, Array]:
    """Descend from zero. Return the position that was reached, and a last step from there that was not tried.

    `objective` gives the value and the gradient. The descent ends at a whole step that `is_done`, or at one that has
    been cut back to below the `tolerance` in every entry.
    """
    position = np.zeros(size)
    value, gradient = objective(position)
    step = -gradient
    memory: list[tuple[Array, Array]] = []
    is_whole = True
    for _ in range(most_steps):
        if is_done(step) if is_whole else np.abs(step).max() < tolerance:
            return position, step
        new_value, new_gradient = objective(position + step)
        is_short = step @ step < _SHORT_STEP**2 and np.isfinite(new_value)
        rise = step @ (gradient + new_gradient) if is_short else new_value - value
        is_whole = bool(rise <= 0)
        if not is_whole:
            step = step / 4
            continue
        if step @ (new_gradient - gradient) > 0:
            memory.append((step, new_gradient - gradient))
        position = position + step
        value = new_value
        gradient = new_gradient
        step = _times_inverse_hessian(-gradient, memory)
    return position, np.zeros(size)


def _times_inverse_hessian(vector: Array, memory: list[tuple[Array, Array]]) -> Array:
    """The two-loop recursion, over the earlier steps and the change of the gradient in each."""
    shares = []
    for step, change in reversed(memory):
        shares.append(step @ vector / (step @ change))
        vector = vector - shares[-1] * change
    for (step, change), share in zip(memory, reversed(shares), strict=True):
        vector = vector + step * (share - change @ vector / (step @ change))
    return vector
