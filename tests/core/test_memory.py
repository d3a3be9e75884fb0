"""Requests for memory are held to the process's own limits."""

import sys

import psutil
import pytest

from krosbl_torch import KroSBLError
from krosbl_torch.core import memory
from krosbl_torch.core.errors import require_memory


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_the_address_space_is_a_limit():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 2**28, before[1]))
    try:
        require_memory(2**27, "this", "do less")
        with pytest.raises(KroSBLError, match=r"this would take 0\.5 GiB.*do less"):
            require_memory(2**29, "this", "do less")
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step\n",
            "sys/fs/cgroup/job/step/memory.max": "max\n",
            "sys/fs/cgroup/job/memory.max": "9000\n",
            "sys/fs/cgroup/job/memory.current": "5000\n",
            "sys/fs/cgroup/job/memory.stat": "anon 4000\ninactive_file 700\n",
        },
        {
            "proc/self/cgroup": "5:cpu:/other\n4:memory:/docker/abc\n",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "9000\n",
            "sys/fs/cgroup/memory/memory.usage_in_bytes": "5000\n",
            "sys/fs/cgroup/memory/memory.stat": "inactive_file 1\ntotal_inactive_file 700\n",
        },
    ],
)
def test_a_control_group_is_a_limit(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.available(tmp_path) == 4700
    assert memory.available(tmp_path / "no groups") > 2**20
