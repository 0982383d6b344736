"""How much memory a job needs."""

from casapurify.errors import ResourceError
from casapurify.imaging.schedule import ISLANDS, PENALISED
from casapurify.run.job import Job

_LIBRARY_BYTES = 4e8
# For each pixel: what the planes of a problem share, each of its planes in a pass over the data, and each plane of the
# outputs. With the solver's, their sum lies above the peaks that the benchmarks measure.
_SHARED_BYTES = 110
_PASS_BYTES = 40
_OUTPUT_BYTES = 40


def check_memory(
    job: Job, *, pixels: int, available: float, terms: int = 1, channels: int = 1, data_bytes: float = 0
) -> None:
    """Refuse a job that cannot fit, before it starts. It has so many spectral `terms`, and `channels` of a cube.

    Where islands may serve, the solver's memory is checked only once they have not.
    """
    solved_planes = len(job.groups[0]) * terms if job.deconvolves else 0
    # An RM map needs all of a polarized cube at once.
    written_planes = len(job.stokes) * (channels if job.is_polarized else 1)
    has_islands = job.may_have_islands and pixels >= ISLANDS.smallest_field
    plane_bytes = _PASS_BYTES if has_islands else _PASS_BYTES + PENALISED.bytes_per_pixel
    pixel_bytes = _SHARED_BYTES + solved_planes * plane_bytes + written_planes * _OUTPUT_BYTES
    needed = _LIBRARY_BYTES + data_bytes + pixels * pixel_bytes
    if needed > available:
        raise ResourceError(
            f"This job needs about {needed / 1e9:,.1f} GB of memory, {data_bytes / 1e9:,.1f} GB of it for "
            f"visibilities, and {available / 1e9:,.1f} GB is available. Use a smaller imsize, fewer Stokes "
            "parameters or channels, or a smaller memory budget."
        )
