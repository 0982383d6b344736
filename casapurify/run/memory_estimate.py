"""How much memory a job needs."""

from casapurify.errors import ResourceError
from casapurify.imaging.schedule import ISLANDS, PENALISED

# The loaded libraries; and for each pixel, what the planes of a problem share, each of its planes in a pass over the
# data, and each plane of the outputs. With the solver's, their sum lies above the peaks that the benchmarks measure.
_LIBRARY_BYTES, _SHARED_BYTES, _PASS_BYTES, _OUTPUT_BYTES = 4e8, 110, 40, 40


def check_memory(
    pixels: int, solved: int, written: int, data_bytes: float, islands: bool, tiles: int, available: float
) -> None:
    """Refuse a job that cannot fit, before it starts. `solved` and `written` count planes.

    If `islands` may serve, the solver's own memory is checked only once they have not. Ranks that hold `tiles` still
    have whole images before and after the solve, which are less than half.
    """
    each = _PASS_BYTES + PENALISED.bytes_per_pixel * (not islands or pixels < ISLANDS.smallest_field)
    solving = (_SHARED_BYTES + solved * each) * (1 + 1 / tiles) / 2
    needed = _LIBRARY_BYTES + data_bytes + pixels * (solving + written * _OUTPUT_BYTES)
    if needed > available:
        raise ResourceError(
            f"This job needs about {needed / 1e9:,.1f} GB of memory, {data_bytes / 1e9:,.1f} GB of it for "
            f"visibilities, and {available / 1e9:,.1f} GB is available. Use a smaller imsize, fewer Stokes "
            "parameters or channels, or a smaller memory budget."
        )
