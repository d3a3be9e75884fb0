"""The memory that this process can still allocate.

It is the least of the machine's free memory, the room under the process's limit on address space
(`ulimit -v`), and the room in each Linux control group (cgroup) that holds the process. Containers
and a cluster's jobs are limited by control groups.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

# The key is the controller's name in /proc/self/cgroup: "" in cgroup version 2, and "memory" in
# version 1. The value names the file of the group's limit, the file of its present use, and the
# entry of memory.stat that counts cached files which the kernel can drop to make room.
_GROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
_NO_LIMIT = 2**62  # cgroup version 1 writes "no limit" as a number of bytes just below 2**63.


def available(root: Path = Path("/")) -> int:
    """Return the bytes that can be allocated. Tests set `root` to a mock of /proc and /sys."""
    process = psutil.Process()
    # `rlimit` returns the soft and the hard limit. A negative value means that there is none.
    limit = process.rlimit(psutil.RLIMIT_AS)[0] if hasattr(process, "rlimit") else -1
    under_ulimit = _NO_LIMIT if limit < 0 else limit - process.memory_info().vms
    return max(0, min(psutil.virtual_memory().available, under_ulimit, *_in_groups(root)))


def _in_groups(root: Path) -> Iterator[int]:
    """Yield the bytes left in each control group, such as a container or a cluster's job."""
    for folder, limit, (_, usage_file, droppable_entry) in _limited_groups(root):
        with suppress(OSError, ValueError):
            words = (folder / "memory.stat").read_text().split()
            cached = int(words[words.index(droppable_entry) + 1])
            yield limit - int((folder / usage_file).read_text()) + cached


@cache
def _limited_groups(root: Path) -> list[tuple[Path, int, tuple[str, str, str]]]:
    """Return the folder, the limit in bytes and the `_GROUP_FILES` of each group with a limit.

    The groups are those of this process and all their ancestors.
    """
    groups = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controller, name = line.split(":", 2)
            if (files := _GROUP_FILES.get(controller)) is None:
                continue
            limit_file = files[0]
            process_group = Path(name.lstrip("/"))
            for group in (process_group, *process_group.parents):
                folder = root / "sys/fs/cgroup" / controller / group
                with suppress(OSError, ValueError):  # no such group here, or a limit of "max"
                    if (limit := int((folder / limit_file).read_text())) < _NO_LIMIT:
                        groups.append((folder, limit, files))
    return groups
