"""The memory of this machine."""

from __future__ import annotations

import functools
import math
import os
from contextlib import suppress
from pathlib import Path

# Where Linux states the limit of a container, in the two versions of its control groups.
LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def total_bytes() -> float:
    """Return the physical memory, or a container's limit if that is lower; infinity if neither is known."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in LIMIT_FILES:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
