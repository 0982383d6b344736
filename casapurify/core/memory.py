"""How much memory this process may still take, and giving back what it has freed."""

import ctypes
import os
import resource
from pathlib import Path

from casapurify.core.ranks import ranks_on_this_machine

_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The numbers of two of mallopt's parameters.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def available_memory() -> float:
    """Bytes: this rank's part of the machine's or container's free memory, within its address-space limit."""
    page = os.sysconf("SC_PAGE_SIZE")
    free = float(page * os.sysconf("SC_PHYS_PAGES"))
    for line in _read("/proc/meminfo").splitlines():
        if line.startswith("MemAvailable:"):
            free = 1024.0 * int(line.split()[1])
    free = min([free, *(float(text) for text in map(_read, _GROUP_LIMITS) if text.isdigit())])
    free /= ranks_on_this_machine()
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit != resource.RLIM_INFINITY:
        free = min(free, limit - page * int((_read("/proc/self/statm") or "0").split()[0]))
    return free


def _read(path: str) -> str:
    try:
        return Path(path).read_text().strip()
    except OSError:
        return ""


def keep_freed_memory() -> None:
    """For a process that is ours alone. A fresh page costs more than a pass over it.

    glibc keeps what is freed only up to twice the largest array so far. These are the limits that it would end with.
    """
    if tune := getattr(ctypes.CDLL(None), "mallopt", None):
        tune(_MMAP_THRESHOLD, 32 << 20)
        tune(_TRIM_THRESHOLD, 64 << 20)


def return_freed_memory() -> None:
    """glibc keeps the gaps that many small arrays leave, though a large one cannot use them."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
