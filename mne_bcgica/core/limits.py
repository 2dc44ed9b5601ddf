"""Refuse a job at once when it cannot fit in memory."""

from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")


def available_memory() -> int:
    """Give the bytes that this process can still get, within a container's limit."""
    import psutil

    free = int(psutil.virtual_memory().available)
    try:
        limit = int((_CGROUP / "memory.max").read_text())
    except (OSError, ValueError):  # not Linux, or "max"
        return free
    return min(free, limit - int(psutil.Process().memory_info().rss))


def check_memory(n_bytes: float, what: str) -> None:
    """Raise ``MemoryError`` if ``what`` needs more memory than is free."""
    if n_bytes > (free := available_memory()):
        raise MemoryError(
            f"{what} would need about {n_bytes / 1e9:.1f} GB of memory, but only "
            f"{free / 1e9:.1f} GB is free. Use less data or a larger machine."
        )
