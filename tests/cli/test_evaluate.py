"""`krosbl-evaluate`."""

import re
import shutil
import sys

import numpy as np
import pytest
import scipy.io

from krosbl_torch import KroSBLWarning
from krosbl_torch.files.scenario import load_scenario
from krosbl_torch.models.checkpoints import model_path
from krosbl_torch.simulation.scenario import seeded
from tests.commands import ROOT, SMALL, refusal, run
from tests.helpers import read_csv

pytestmark = pytest.mark.usefixtures("in_tmp_path")


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    monkeypatch.setattr("krosbl_torch.evaluation.figures.write", lambda *_: {})


def test_the_defaults_run_and_print_a_table(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("krosbl_torch.evaluation.measure.BLOCK", 2)
    run("evaluate", "channels=2", "snr_db=20", "data.irs_shape=18", "by_layer=false")
    (folder,) = (tmp_path / "runs/evaluate").iterdir()
    (row,) = (row for row in read_csv(folder) if row["method"] == "unfolded")
    printed = capsys.readouterr().out
    assert f"{float(row['nmse_mean_db']):.1f} / {float(row['nmse_median_db']):.1f}" in printed
    assert "?smoothing=0" in printed


@pytest.mark.parametrize(
    "path",  # the tracking experiment has its own test
    sorted(p for p in (ROOT / "conf/evaluate_experiment").iterdir() if p.stem != "tracking"),
    ids=lambda p: p.stem,
)
def test_every_experiment_is_a_valid_plan(path, tmp_path, monkeypatch, capsys):
    for name in re.findall(r"runs/\S+\.ckpt", path.read_text()):
        (made := tmp_path / name.replace("*", "0")).parent.mkdir(parents=True)
        shutil.copy(model_path("unfolded"), made)
    monkeypatch.setattr(
        "krosbl_torch.evaluation.comparison.measure", lambda _: {"nmse": np.ones(1)}
    )
    monkeypatch.setattr("krosbl_torch.evaluation.results._bootstrap", lambda *_: np.ones(3))
    monkeypatch.setattr("krosbl_torch.evaluation.comparison.report", lambda _, found, __: [*found])
    run("evaluate", f"experiment={path.stem}", "output=out")
    assert len(set(re.findall(r"(?m)^.* 0\.0 /   0\.0$", capsys.readouterr().out))) > 1


def test_channels_from_either_format_give_the_same_numbers(tmp_path):
    H_bs, H_ms = (
        H.numpy() for H in load_scenario({"irs_shape": 18}).source.draw(3, seeded(0, "test"))[:2]
    )
    np.savez("my channels é.npz", H_bs=H_bs, H_ms=H_ms)
    scipy.io.savemat(
        "a=b.mat", {"G": 1e-4 * np.moveaxis(H_bs, 0, 2), "h_ms": np.moveaxis(H_ms, 0, 2)}
    )
    medians = []
    for source in (["data.path=my channels é.npz"], ["data.path=a=b.mat", "data.names.H_bs=G"]):
        with pytest.warns(KroSBLWarning, match="left out: oracle"):
            run(
                "evaluate",
                "data=file",
                *source,
                "methods=[dsbl,oracle]",
                "snr_db=20",
                "channels=3",
                "output=out",
            )
        medians += [float(row["nmse_median_db"]) for row in read_csv(tmp_path / "out")]
    assert medians[0] == pytest.approx(medians[1])
    assert medians[0] < -35


def test_a_users_config_with_an_estimator_and_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(model_path("unfolded"), "=step=3.ckpt")
    (tmp_path / "flats.py").write_text(
        "def flat(Y, X, Theta, noise_var, level):\n    return Y.new_full((len(Y), 18, 12), level)\n"
    )
    (tmp_path / "study.yaml").write_text(
        "defaults: [evaluate, _self_]\nchannels: 2\nsnr_db: 10\noutput: out\n"
        "methods: [=step=3.ckpt, {method: 'flats:flat', label: zero, options: {level: 0}}]\n"
    )
    run("evaluate", "--config-dir", tmp_path, "--config-name", "study", *SMALL)
    first, second = read_csv(tmp_path / "out")
    assert first["method"] == "'=step=3.ckpt"
    assert (second["method"], second["nmse_mean_db"]) == ("zero", "0.0")


def test_a_config_in_another_encoding_is_refused_with_the_cure(tmp_path):
    (tmp_path / "study.yaml").write_text("defaults: [evaluate, _self_]", encoding="utf-16")
    assert "not UTF-8" in refusal("evaluate", "--config-dir", tmp_path, "--config-name", "study")


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("methods=[svd,dsb]", "Did you mean 'dsbl'"),
        ("methods=[svd,svd]", "give each a label"),
        ("methods=[]", "must be a list"),
        ("methods=[nowhere:f]", "cannot import"),
        ("methods=[{method:svd,option:{}}]", "Did you mean 'options'"),
        ("methods=[step=1.ckpt]", "no file at step=1.ckpt"),
        ("methods=[runs/*/best.ckpt]", "no checkpoint matches runs/*/best.ckpt"),
        ("coherence=0", "coherence"),
        ("chanels=3", "Did you mean 'channels'"),
        ("channels=2.5", "whole number"),
        ("data.angle=grid", "Did you mean 'angles'"),
        ("options.layer=3", "Did you mean 'layers'"),
        ("vary.KI=[4,6]", "Did you mean 'K_I'"),
        ("snr_db=[5,high]", "snr_db"),
        ("shared_link=true", "take each user alone"),
        ("options.direct=maybe", "true or false"),
        ("known_noise=no", "true or false"),
        ("panels=[nsme]", "Did you mean 'nmse'"),
    ],
)
def test_mistakes_are_named_before_any_work(tmp_path, argument, message):
    assert message in refusal("evaluate", argument)
    assert not list(tmp_path.iterdir())
