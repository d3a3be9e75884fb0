"""Shipped models, and the checkpoint format."""

import random
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

from krosbl_torch import KroSBLError, estimate_channel, load_model, nmse, simulate
from krosbl_torch.evaluation import compare
from krosbl_torch.models.checkpoints import SHIPPED_GRIDS, model_path, write_model
from krosbl_torch.models.grid import GridNetwork
from tests.helpers import distance, nmse_db, perturb

DATA = Path(__file__).with_name("data")


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_version_gives_the_estimate_that_it_gave_when_written(version):
    stored = torch.load(DATA / "checkpoint_v1_estimate.pt", weights_only=True)
    found = estimate_channel(*stored["pilots"], DATA / f"checkpoint_v{version}.ckpt")
    assert distance(found.cascaded, stored["cascaded"]) < 1e-9


def test_a_saved_network_loads_as_it_was(tmp_path):
    arguments = {"layers": 2, "learnable": ("damping", "noise"), "grid": np.array([8, 4, 6])}
    network = perturb(GridNetwork(**arguments))
    write_model(tmp_path / "saved.ckpt", network, "grid", arguments)
    again = load_model(tmp_path / "saved.ckpt")
    assert again.grid == [8, 4, 6]
    assert all(map(torch.equal, again.parameters(), network.double().parameters()))


@pytest.mark.filterwarnings("error")
def test_loading_on_threads_leaves_the_warning_filters_alone(monkeypatch):
    load, before, seen = torch.load, list(warnings.filters), []

    def spy(*arguments, **keywords):
        seen.append(list(warnings.filters))  # which all threads share
        return load(*arguments, **keywords)

    monkeypatch.setattr(torch, "load", spy)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(load_model, ["unfolded"] * 4))
    assert [*seen, warnings.filters] == [before] * 5


@pytest.mark.parametrize("name", SHIPPED_GRIDS)
def test_shipped_models_are_small_frozen_and_better_than_their_twins(name):
    network = load_model(name)
    assert model_path(name).stat().st_size < 100_000
    assert not any(parameter.requires_grad for parameter in network.parameters())
    fine = {"angles": "continuous", "K_I": 24} if name == "unfolded-fine" else {"irs_shape": 36}
    *pilots, truth = simulate(16, 15, **fine)
    trained = nmse_db(estimate_channel(*pilots, network).cascaded, truth)
    for parameter in network.parameters():
        parameter.zero_()
    assert (
        trained.median() < nmse_db(estimate_channel(*pilots, network).cascaded, truth).median() - 1
    )


def test_five_unfolded_layers_reach_the_oracle():
    assert len(load_model("unfolded").layers) == 5
    ours, oracle = compare(["unfolded", "oracle"], snr_db=15, channels=128, by_layer=False)
    for statistic in ("mean", "median"):
        assert ours.summary("nmse", statistic).value < oracle.summary("nmse", statistic).value + 0.5


def test_ten_layers_need_only_six_settings():
    *pilots, truth = simulate(100, 15, K_I=6, irs_shape=36)
    few, dsbl = (
        (nmse(estimate_channel(*pilots, method).cascaded, truth) > 0.1).sum()
        for method in ("unfolded-few", "dsbl")
    )
    assert few <= dsbl / 2


def test_damage_gives_our_error_or_the_same_weights(tmp_path):
    whole, path = (DATA / "checkpoint_v1.ckpt").read_bytes(), tmp_path / "damaged.ckpt"
    expected = torch.nn.utils.parameters_to_vector(
        load_model(DATA / "checkpoint_v1.ckpt").parameters()
    )
    chance, messages = random.Random(0), []
    for trial in range(120):
        data = bytearray(whole)
        at = chance.randrange(len(data))
        data[at:] = b"" if trial % 3 == 0 else bytes([data[at] ^ 0xFF]) + data[at + 1 :]
        path.write_bytes(data)
        try:
            weights = torch.nn.utils.parameters_to_vector(load_model(path).parameters())
        except KroSBLError as error:
            messages.append(str(error))
        else:
            assert torch.equal(weights, expected)
    assert len(messages) > 60
    assert not any("\n" in message for message in messages)


def test_a_checkpoint_cannot_run_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    torch.save({"krosbl": {"format_version": 1}, "trap": Trap()}, tmp_path / "trap.ckpt")
    with pytest.raises(KroSBLError, match="not a krosbl-torch checkpoint"):
        load_model(tmp_path / "trap.ckpt")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: c.pop("krosbl"), "not a krosbl-torch checkpoint"),
        (lambda c: c["krosbl"].update(format_version=8), "upgrade krosbl-torch"),
        (lambda c: c["krosbl"]["network"].update(layers=10**9), "layers"),
        (lambda c: c["krosbl"]["network"].update(_target_="os.system"), "usable network"),
        (lambda c: c["krosbl"].update(kind="os:system"), "unknown kind of model"),
        (lambda c: c["krosbl"]["network"].update(rule="os:system"), "unknown rule"),
        (lambda c: c["state_dict"].clear(), "usable network"),
        (lambda c: c["state_dict"]["network.log_noise_scale"].fill_(torch.nan), "not finite"),
    ],
)
def test_unusable_checkpoints_say_why(tmp_path, spoil, message):
    checkpoint = torch.load(DATA / "checkpoint_v1.ckpt", weights_only=True)
    spoil(checkpoint)
    torch.save(checkpoint, tmp_path / "spoilt.ckpt")
    with pytest.raises(KroSBLError, match=message):
        load_model(tmp_path / "spoilt.ckpt")
