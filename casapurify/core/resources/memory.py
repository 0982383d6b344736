"""How much memory this process may still take."""

import os
import resource
from collections.abc import Iterator
from pathlib import Path

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def available_memory(sharers: int = 1) -> float:
    """In bytes: one of so many equal parts of the machine's or container's free memory, within the address space."""
    page = os.sysconf("SC_PAGE_SIZE")
    free = float(page * os.sysconf("SC_PHYS_PAGES"))
    for line in _read("/proc/meminfo").splitlines():
        if line.startswith("MemAvailable:"):
            free = 1024.0 * int(line.split()[1])
    group_limits = [float(text) for text in map(_read, _limit_files()) if text.isdigit()]
    free = min([free, *group_limits]) / sharers
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        mapped_pages = int((_read("/proc/self/statm") or "0").split()[0])
        free = min(free, address_space - page * mapped_pages)
    return free


def _limit_files() -> Iterator[Path]:
    """Those of this process's control group and of every group above it, as Slurm limits a job and not its steps."""
    for line in _read(_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # Version 2 has one tree for all of them.
                yield _GROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _GROUPS / "memory" / folder / "memory.limit_in_bytes"


def _read(path: str | Path) -> str:
    try:
        return Path(path).read_text().strip()
    except OSError:
        return ""
