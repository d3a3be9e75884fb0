"""A stored result is used again only while all that decided it stands."""

import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from krosbl_torch.evaluation import Result, compare, comparison, plan
from krosbl_torch.models.checkpoints import model_path

pytestmark = pytest.mark.usefixtures("in_tmp_path", "no_figures")

TINY = {"irs_shape": 8, "bs_shape": 4, "ms_shape": 2}


@pytest.fixture
def is_measured(monkeypatch):
    """Compare into one folder, and tell whether the point was measured or read."""
    measure, jobs = comparison.measure, []
    monkeypatch.setattr(comparison, "measure", lambda job: jobs.append(job) or measure(job))

    def run(method, data=TINY):
        jobs.clear()
        compare([method], data=data, snr_db=10, channels=2, by_layer=False, output="out")
        return bool(jobs)

    return run


def test_an_edit_to_what_a_users_estimator_imports_is_seen(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "levelled.py").write_text(
        "import level\ndef flat(Y, *_):\n    return Y.new_full((len(Y), 8, 8), level.LEVEL)\n"
    )
    errors = []
    for level in (0, 1000):
        (tmp_path / "level.py").write_text(f"LEVEL = {level}")
        (result,) = compare(["levelled:flat"], data=TINY, snr_db=10, channels=2, output="out")
        errors.append(result.summary().value)
        del sys.modules["levelled"], sys.modules["level"]
    assert errors[0] == 0
    assert errors[1] > 30


def test_a_users_estimator_leaves_nothing_under_the_name_of_ours(is_measured):
    assert is_measured({"method": lambda Y, *_: Y.new_zeros(len(Y), 8, 8), "label": "ls"})
    assert is_measured("ls")
    assert not is_measured("ls")


def test_a_resumed_comparison_does_not_rewrite_a_point(is_measured):
    assert is_measured("ls")
    [path] = Path("out/points").iterdir()
    before = path.stat()
    assert not is_measured("ls")
    assert (path.stat().st_ino, path.stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)


def test_the_point_of_a_users_estimator_holds_its_latest_result(is_measured):
    for level in (1000, 0):
        is_measured({"method": lambda Y, *_, x=level: Y.new_full((len(Y), 8, 8), x), "label": "a"})
    [path] = Path("out/points").iterdir()
    assert Result.load(path).summary().value == 0


def test_a_function_among_the_options_is_run_again(is_measured):
    method = {"method": "svd", "options": {"layers": 2, "prune_relative": lambda snr: 0 * snr}}
    assert [is_measured(method), is_measured(method)] == [True, True]


def test_new_code_or_shipped_weights_are_measured_anew(is_measured, tmp_path, monkeypatch):
    package = tmp_path / "package"
    (package / "inner").mkdir(parents=True)
    shutil.copy(plan.__file__, package / "inner/plan.py")
    monkeypatch.setattr(plan, "PACKAGE", package)
    for name in ("inner/rule.py", "inner/weights.ckpt"):
        for content in ("a", "b"):
            (package / name).write_text(content)
            # The code is hashed at import, so import a copy that takes this for its package.
            monkeypatch.setattr(plan, "CODE", runpy.run_path(package / "inner/plan.py")["CODE"])
            assert [is_measured("ls"), is_measured("ls")] == [True, False]


def test_a_new_checkpoint_or_new_channels_are_measured_anew(is_measured):
    for name in ("unfolded", "unfolded-svd"):
        shutil.copy(model_path(name), "mine.ckpt")
        assert [is_measured("mine.ckpt"), is_measured("mine.ckpt")] == [True, False]
    for seed in (0, 1):
        normal = np.random.default_rng(seed).normal
        np.savez("own.npz", H_bs=normal(size=(3, 4, 8)), H_ms=normal(size=(3, 8, 2)))
        assert [is_measured("ls", {"path": "own.npz"}) for _ in range(2)] == [True, False]
