"""Refuse a job at once when it cannot fit in memory."""

from collections.abc import Iterator
from pathlib import Path

_CGROUP, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For cgroup v2 and v1: the folder, the limit's file, and the entries of memory.stat
# that count what cannot be freed, as cached files can.
_HIERARCHIES = {
    "": ("", "memory.max", ("anon", "shmem")),
    "memory": ("memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")),
}


def available_memory() -> int:
    """Give the bytes that this process can get, within a container's or job's limit."""
    import psutil

    own = int(psutil.Process().memory_info().rss)
    room = [limit - max(used, own) for limit, used in _cgroup_limits()]
    return max(min([int(psutil.virtual_memory().available), *room]), 0)


def _cgroup_limits() -> Iterator[tuple[int, int]]:
    """Give the limit and use of this process's control group, and of all above it."""
    groups = dict.fromkeys(_HIERARCHIES, "/")
    for line in _read(_OWN_GROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        groups |= dict.fromkeys(groups.keys() & controllers.split(","), path)
    for controller, (mount, name, held) in _HIERARCHIES.items():
        group = Path(groups[controller].lstrip("/"))
        for folder in (_CGROUP / mount / path for path in (group, *group.parents)):
            if (limit := _read(folder / name).strip()).isdecimal():  # else "max"
                rows = map(str.split, _read(folder / "memory.stat").splitlines())
                yield int(limit), sum(int(row[1]) for row in rows if row[0] in held)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:  # not Linux, or a group that a container does not show
        return ""


def check_memory(n_bytes: float, what: str) -> None:
    """Raise ``MemoryError`` if ``what`` needs more memory than is free."""
    if n_bytes > (free := available_memory()):
        raise MemoryError(
            f"{what} would need about {n_bytes / 1e9:.1f} GB of memory, but only "
            f"{free / 1e9:.1f} GB is free. Use less data or a larger machine."
        )
