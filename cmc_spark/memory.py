"""How much memory this process can have, on its machine or in its container."""

import os
import re
from contextlib import suppress
from pathlib import Path

CGROUP = Path("/sys/fs/cgroup")
# By cgroup version: the folder, the limit, the usage, and the statistic of what can be reclaimed.
_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def _statistic(file: Path, name: str) -> int:
    return int(re.findall(rf"^{name}:?\s+(\d+)", file.read_text(), re.M)[0])


def total_bytes() -> float:
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for folder, limit, _, _ in _FILES:
        with suppress(OSError, ValueError):
            limits.append(int((CGROUP / folder / limit).read_text()))
    return min(limits)


def available_bytes() -> float:
    """Return what is left of that, beside all that is in use."""
    limits = [total := total_bytes()]
    with suppress(OSError, IndexError):
        limits.append(1024 * _statistic(Path("/proc/meminfo"), "MemAvailable"))
    for folder, _, usage, reclaimable in _FILES:
        with suppress(OSError, ValueError, IndexError):
            used = int((CGROUP / folder / usage).read_text())
            limits.append(total - used + _statistic(CGROUP / folder / "memory.stat", reclaimable))
    return min(limits)
