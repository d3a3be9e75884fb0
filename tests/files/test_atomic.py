import os
import signal
import subprocess
import sys

import pytest

from krosbl_torch.files import atomic, atomic_write


def test_the_file_appears_only_at_the_end(tmp_path):
    path = tmp_path / "new" / "curve.png"
    with atomic_write(path) as temporary:
        temporary.write_text("whole")
        assert (temporary.parent, temporary.suffix) == (path.parent, ".png")
        assert not path.exists()
    assert path.read_text() == "whole"
    assert list(path.parent.iterdir()) == [path]


def test_an_interruption_leaves_the_old_file_and_nothing_else(tmp_path):
    def write_half(path):
        with atomic_write(path) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    path = tmp_path / "a.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_half(path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_the_data_reach_the_disk_before_the_rename(tmp_path, monkeypatch):
    path, seen = tmp_path / "a.csv", []
    monkeypatch.setattr(os, "fsync", lambda fd: seen.append((os.fstat(fd).st_size, path.exists())))
    with atomic_write(path) as temporary:
        temporary.write_text("whole")
    assert seen == [(5, False)]


def test_permissions_follow_the_umask(tmp_path):
    previous = os.umask(0o027)
    try:
        with atomic_write(tmp_path / "a.csv") as temporary:
            temporary.write_text("shared")
    finally:
        os.umask(previous)
    assert (tmp_path / "a.csv").stat().st_mode & 0o777 == 0o640


@pytest.mark.skipif(os.name != "posix", reason="Windows ends a process with no signal")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_ends_the_process_and_leaves_the_old_file_alone(tmp_path, name):
    (path := tmp_path / "a.csv").write_text("old")
    code = f"""
import runpy, signal
signal.signal(signal.{name}, signal.SIG_DFL)
write = runpy.run_path({atomic.__file__!r})["atomic_write"]  # with no wait for torch
with write("a.csv") as temporary, write("b.csv"):
    temporary.write_text("half")
    signal.raise_signal(signal.{name})
"""
    assert subprocess.call([sys.executable, "-c", code], cwd=tmp_path) == -getattr(signal, name)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


@pytest.mark.parametrize("handler", [signal.SIG_DFL, signal.SIG_IGN, print])
def test_the_callers_handling_of_signals_stays(tmp_path, handler):
    before = signal.signal(signal.SIGTERM, handler)
    try:
        with atomic_write(tmp_path / "a.csv"):
            assert handler is signal.SIG_DFL or signal.getsignal(signal.SIGTERM) is handler
    finally:
        assert signal.signal(signal.SIGTERM, before) is handler
