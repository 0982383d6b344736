"""What an MPI launcher tells the processes that it starts. Reading it does not load MPI."""

import os


def launched_size() -> int:
    """How many ranks were started."""
    return _setting("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", default=1)


def launched_rank() -> int:
    return _setting("OMPI_COMM_WORLD_RANK", "PMI_RANK", default=0)


def ranks_on_this_machine() -> int:
    return _setting("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", default=1)


def _setting(*names: str, default: int) -> int:
    return max(int(os.environ.get(name, default)) for name in names)
