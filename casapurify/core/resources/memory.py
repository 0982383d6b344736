"""How much memory this process may still take."""

import os
import resource
from pathlib import Path

_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory(sharers: int = 1) -> float:
    """In bytes: one of so many equal parts of the machine's or container's free memory, within the address space."""
    page = os.sysconf("SC_PAGE_SIZE")
    free = float(page * os.sysconf("SC_PHYS_PAGES"))
    for line in _read("/proc/meminfo").splitlines():
        if line.startswith("MemAvailable:"):
            free = 1024.0 * int(line.split()[1])
    group_limits = [float(text) for text in map(_read, _GROUP_LIMITS) if text.isdigit()]
    free = min([free, *group_limits]) / sharers
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        mapped_pages = int((_read("/proc/self/statm") or "0").split()[0])
        free = min(free, address_space - page * mapped_pages)
    return free


def _read(path: str) -> str:
    try:
        return Path(path).read_text().strip()
    except OSError:
        return ""
