"""How much memory a job needs."""

from casapurify.core.memory import available_memory
from casapurify.errors import ResourceError

# The loaded libraries; and for each pixel, what the planes of a problem share, each of its planes, and each
# plane of the outputs. Their sum lies above the peaks that the `largest` benchmark measures on whole fields.
_LIBRARY_BYTES, _SHARED_BYTES, _SOLVED_BYTES, _OUTPUT_BYTES = 4e8, 110, 210, 40


def check_memory(pixels: int, solved: int, written: int, data_bytes: float, available: float | None = None) -> None:
    """Refuse a job that cannot fit, before it starts. `solved` and `written` count planes."""
    needed = _LIBRARY_BYTES + data_bytes + pixels * (_SHARED_BYTES + solved * _SOLVED_BYTES + written * _OUTPUT_BYTES)
    available = available_memory() if available is None else available
    if needed > available:
        raise ResourceError(
            f"This job needs about {needed / 1e9:,.1f} GB of memory, {data_bytes / 1e9:,.1f} GB of it for "
            f"visibilities, and {available / 1e9:,.1f} GB is available. Use a smaller imsize, fewer Stokes "
            "parameters or channels, or a smaller memory budget."
        )
