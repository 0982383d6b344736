"""How much memory a job needs."""

from casapurify.errors import ResourceError
from casapurify.imaging.schedule import ISLANDS, PENALISED

# The loaded libraries; and for each pixel, what the planes of a problem share, each of its planes in a pass over the
# data, and each plane of the outputs. With the solver's, their sum lies above the peaks that the benchmarks measure.
_LIBRARY_BYTES, _SHARED_BYTES, _PASS_BYTES, _OUTPUT_BYTES = 4e8, 110, 40, 40
# What a rank with a tile may still need for each of the field's pixels, and for each plane of the outputs.
_WHOLE_BYTES, _WHOLE_PLANE_BYTES = 30, 15


def check_memory(
    pixels: int, solved: int, written: int, data_bytes: float, islands: bool, tiles: int, available: float
) -> None:
    """Refuse a job that cannot fit, before it starts. `solved` and `written` count planes.

    If `islands` may serve, the solver's own memory is checked only once they have not. Ranks that hold `tiles` divide
    all but masks, beams, a start, the spectra's maps and the image that is being written.
    """
    each = _PASS_BYTES + PENALISED.bytes_per_pixel * (not islands or pixels < ISLANDS.smallest_field)
    divided, whole = (
        _SHARED_BYTES + solved * each + written * _OUTPUT_BYTES,
        _WHOLE_BYTES + written * _WHOLE_PLANE_BYTES,
    )
    needed = _LIBRARY_BYTES + data_bytes + pixels * (whole + (divided - whole) / tiles)
    if needed > available:
        raise ResourceError(
            f"This job needs about {needed / 1e9:,.1f} GB of memory, {data_bytes / 1e9:,.1f} GB of it for "
            f"visibilities, and {available / 1e9:,.1f} GB is available. Use a smaller imsize, fewer Stokes "
            "parameters or channels, or a smaller memory budget."
        )
