"""Training on surfaces with positions, panels, groups of elements or coupling."""

from pathlib import Path

import numpy as np
import pytest
import torch

from krosbl_torch import KroSBLError
from krosbl_torch.models.checkpoints import read_checkpoint
from krosbl_torch.training import ChannelDataModule, UnfoldingModule
from krosbl_torch.training.keeper import require_resumable
from tests.commands import QUICK, refusal, run
from tests.helpers import scalars

TINY = {"irs_shape": 8, "ms_shape": 2, "bs_shape": 4, "K_I": 12, "K_P": 2, "angles": "sparse"}
POSITIONS = np.random.default_rng(0).uniform(0, 2, (8, 2)).round(2).tolist()


@pytest.mark.parametrize(
    ("kind", "surface"),
    [
        ("spectra", {"irs_positions": POSITIONS}),
        ("paths", {"mutual_coupling": "isotropic", "direct_db": 0, "subcarriers": 2}),
    ],
)
def test_a_step_is_taken_and_logged(kind, surface, tmp_path):
    data = [f"data.{key}={value}".replace(" ", "") for key, value in (TINY | surface).items()]
    fit = ["fit.steps=1", "fit.batch_size=2", "fit.held_out=2"]
    run("train", *data, *fit, f"model.kind={kind}", "model.layers=2", f"output={tmp_path}")
    logged = scalars(tmp_path)
    assert np.isfinite([*logged["train/loss"].values(), *logged["test/loss"].values()]).all()
    assert not any(logged["train/skipped_steps"].values())
    (optimizer,) = read_checkpoint(tmp_path / "last.ckpt")["optimizer_states"]
    assert any(state["exp_avg"].any() for state in optimizer["state"].values())


@pytest.mark.parametrize("kind", ["paths", "spectra"])
def test_the_error_under_matrices_is_that_of_the_channel_under_other_settings(kind):
    keys = TINY | {"group_size": 4}
    batch = ChannelDataModule(keys, batch_size=3, snr_db=(10, 10)).batch("test", 0)
    module = UnfoldingModule({"kind": kind, "layers": 3}).double()
    link = batch.draw.at(batch.snr_db)
    with torch.no_grad():
        found = module._estimate(batch)[0].links
    other = ChannelDataModule(keys | {"K_I": 400}, batch_size=1).batch("train", 0).draw.Theta[0]
    settings = torch.stack([torch.block_diag(*Theta.split(4)) for Theta in other.unbind(2)])
    H = found.H_bs @ settings @ found.H_ms
    true = link.links.H_bs[:, None] @ settings @ link.links.H_ms[:, None]
    wanted = (H - true).abs().square().sum((1, 2, 3)) / true.abs().square().sum((1, 2, 3))
    assert module.errors(batch).detach() == pytest.approx(wanted, rel=0.35)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["data.group_size=2"], "cannot take data.group_size"),
        (["fit.mix=[{K_I:8},{known_station:true}]"], "cannot take data.known_station"),
        (
            ["model.kind=cnn", "model.grid=18", "data.irs_panels=[4,4]", "data.angles=rich"],
            "cannot take data.irs_panels",
        ),
        (
            ["model.kind=paths", "model.grid=18", "data.group_size=2", "fit.learn_design=true"],
            "learn_design learns only",
        ),
        (["data.mutual_coupling=isotropic", "fit.chosen=2"], "none with mutual_coupling"),
    ],
)
def test_what_cannot_be_trained_is_refused_before_the_run(arguments, message, tmp_path):
    assert message in refusal("train", *QUICK, *arguments, f"output={tmp_path}")
    assert not list(tmp_path.glob("*.ckpt"))


def test_a_run_from_before_these_keys_resumes_only_on_an_ordinary_surface():
    path = Path(__file__).with_name("data") / "stopped_v1.ckpt"
    require_resumable(path, {"data": {"group_size": 1, "irs_positions": None}})
    with pytest.raises(KroSBLError, match=r"data\.group_size=1, not 4"):
        require_resumable(path, {"data": {"group_size": 4}})
