"""Checks that refuse a problem early if it cannot fit in memory."""

import os
from pathlib import Path

from firecardiac.errors import InputError


def memory_bytes() -> float:
    """Return the memory of this machine or its container, in bytes. FIRECARDIAC_MEMORY_GIB overrides it."""
    if override := os.environ.get("FIRECARDIAC_MEMORY_GIB"):
        try:
            return float(override) * 2**30
        except ValueError:
            raise InputError(f"FIRECARDIAC_MEMORY_GIB={override}: give a plain number, such as 8.") from None
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    share = Path("/sys/fs/cgroup/memory.max")
    limit = share.read_text().strip() if os.access(share, os.R_OK) else ""
    return min(total, int(limit)) if limit.isdecimal() else total


def check_memory(needed: float, what: str, advice: str = "", machines: int = 1) -> None:
    """Raise InputError if a task needs more memory than is available.

    Args:
        needed: The estimated memory, in bytes.
        what: The task, as the subject of the message.
        advice: A sentence to append to the message.
        machines: The number of machines like this one that share the task.
    """
    available = machines * memory_bytes()
    if needed > available:
        message = (
            f"{what} would need about {needed / 2**30:,.3g} GiB of memory, "
            f"and there are {available / 2**30:.3g}. {advice}"
        )
        raise InputError(message.strip())
