"""The memory that this process may still take: the machine's, within the process's own limits."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

# For each version of Linux's control groups, by the controller's name: the files of the limit and
# of the use, and the statistic of cached files that the kernel would drop first.
_GROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
_NO_LIMIT = 2**62


def available(root: Path = Path("/")) -> int:
    """Return the bytes that are left. `root` holds the system's folders proc and sys."""
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0] if hasattr(process, "rlimit") else -1
    under_ulimit = _NO_LIMIT if limit < 0 else limit - process.memory_info().vms
    return max(0, min(psutil.virtual_memory().available, under_ulimit, *_in_groups(root)))


def _in_groups(root: Path) -> Iterator[int]:
    """Yield the bytes left in each control group, such as a container or a cluster's job."""
    for folder, limit, (_, used, droppable) in _limited_groups(root):
        with suppress(OSError, ValueError):
            words = (folder / "memory.stat").read_text().split()
            cached = int(words[words.index(droppable) + 1])
            yield limit - int((folder / used).read_text()) + cached


@cache
def _limited_groups(root: Path) -> list[tuple[Path, int, tuple[str, str, str]]]:
    """Return the folder, the limit and the files of each group that holds this process."""
    groups = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controller, name = line.split(":", 2)
            if (files := _GROUP_FILES.get(controller)) is None:
                continue
            own = Path(name.lstrip("/"))
            for group in (own, *own.parents):
                folder = root / "sys/fs/cgroup" / controller / group
                with suppress(OSError, ValueError):  # no such group here, or a limit of "max"
                    if (limit := int((folder / files[0]).read_text())) < _NO_LIMIT:
                        groups.append((folder, limit, files))
    return groups
