"""A user's own rule or network, from training to the comparison."""

import importlib
import sys

import pytest
import torch
from lightning import Trainer

from krosbl_torch import KroSBL, KroSBLError, estimate_channel, load_model, nmse, save_model
from krosbl_torch.evaluation import compare
from krosbl_torch.training import ChannelDataModule, UnfoldingModule
from tests.commands import QUICK, SMALL, refusal, run
from tests.helpers import read_csv, scalars

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:lightning",
    "ignore:.*LeafSpec",
    "ignore:a check of a few channels|the pilots do not",
)

PARTS = """
import torch

def marginals(posterior, power=1.0):
    moment = posterior.second_moment()
    return [moment.sum(axes) ** (power / 3) for axes in ((2, 3), (1, 3), (1, 2))]

class Sharpened(torch.nn.Module):
    def __init__(self, power=1.0):
        super().__init__()
        self.power = torch.nn.Parameter(torch.tensor(power))

    def forward(self, posterior):
        return marginals(posterior, self.power)

class Step(torch.nn.Module):
    def __init__(self, power):
        super().__init__()
        self.power = torch.nn.Parameter(torch.tensor(power))

    def forward(self, state):
        return state.gamma * (state.q / state.s) ** self.power

class Shrunk(torch.nn.Module):
    def __init__(self, scale):
        super().__init__()
        self.scale, self.gain = scale, torch.nn.Parameter(1 + torch.rand(()))

    def forward(self, Y, X, Theta, noise_var):
        ends = Y @ torch.linalg.pinv(X).unsqueeze(1)
        return self.scale * self.gain * ends.mT.flatten(2).mT @ torch.linalg.pinv(Theta)
"""
DATA = {"irs_shape": 12, "bs_shape": 6, "ms_shape": 3, "K_I": 8, "N": 6}
SPECTRA = [*SMALL, "model.kind=spectra", "model.layers=2", "model.rule={}"]
FIT = ["fit.batch_size=4", "fit.held_out=4", "fit.steps=3", "fit.learning_rate=0.1", "output=run"]


@pytest.fixture(autouse=True)
def my_parts(in_tmp_path, no_picture, tmp_path, monkeypatch):
    (tmp_path / "my_parts.py").write_text(PARTS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("krosbl_torch.evaluation.figures.write", lambda *_: {})
    yield importlib.import_module("my_parts")
    del sys.modules["my_parts"]


@pytest.mark.usefixtures("in_double")
@pytest.mark.parametrize(
    ("own", "keys"),
    [
        (
            "Sharpened",
            [*QUICK, "model.rule={}", "model.learnable=false", "model.options.power=1.4"],
        ),
        ("marginals", [*QUICK, "model.rule={}", "model.options.power=0.8"]),
        ("Step", [*SPECTRA, "model.learnable=[noise]", "model.options.power=0.2"]),
        ("Shrunk", [*SMALL, "model.kind={}", "model.options.scale=3"]),
    ],
)
def test_a_part_that_a_config_names_trains_loads_and_is_compared(tmp_path, own, keys):
    own = f"my_parts:{own}"
    run("train", *(key.format(own) for key in keys), *FIT)
    trained, untrained = (scalars(f)["test/mean_nmse_db"][3] for f in ("run", "run/untrained"))
    assert trained < untrained
    for name in ("best.ckpt", "last.ckpt"):
        assert b"my_parts" not in (tmp_path / "run" / name).read_bytes()
    with pytest.raises(KroSBLError, match="of your own, so name that as `own`"):
        load_model("run/best.ckpt")

    batch = ChannelDataModule(DATA, batch_size=4).batch("test", 0)
    *pilots, truth = batch.draw.at(batch.snr_db)
    errors = nmse(estimate_channel(*pilots, load_model("run/best.ckpt", own)).cascaded, truth)
    assert 10 * errors.mean().log10() == pytest.approx(trained, abs=1e-4)
    again = UnfoldingModule.load_from_checkpoint("run/best.ckpt", own=own)
    assert torch.allclose(again.errors(batch), errors)

    entry = f"methods=[{{method:run/best.ckpt,own:{own}}}]"
    run("evaluate", *SMALL, entry, "snr_db=9", "channels=2", "output=out")
    (direct,) = compare([load_model("run/best.ckpt", own)], data=DATA, snr_db=9, channels=2)
    assert float(read_csv(tmp_path / "out")[0]["nmse_median_db"]) == direct.summary().value


def test_one_pattern_takes_a_rule_of_the_user_and_a_built_in_one(my_parts):
    networks = [KroSBL(2, rule, "matched") for rule in (my_parts.marginals, "svd")]
    for number, network in enumerate(networks):
        save_model(network, f"{number}.ckpt")
    on = {"data": DATA, "snr_db": 9, "channels": 2}
    found = compare([{"method": "*.ckpt", "own": "my_parts:marginals"}], **on)
    for result, network in zip(found, networks, strict=True):
        assert result.summary().value == pytest.approx(compare(network, **on)[0].summary().value)
    with pytest.raises(KroSBLError, match=r"0\.ckpt has a part of your own.*method: '\*\.ckpt'"):
        compare("*.ckpt", **on)
    with pytest.raises(KroSBLError, match="leave out `own`"):
        compare([{"method": "[1].ckpt", "own": "my_parts:marginals"}], **on)


def test_a_module_given_in_code_trains_in_place(my_parts):
    for make in (
        lambda: my_parts.Shrunk(3),
        lambda: KroSBL(2, my_parts.Sharpened(), "matched"),
    ):
        network, fresh = make(), make()
        before = [parameter.clone() for parameter in (*network.parameters(), *fresh.parameters())]
        module = UnfoldingModule(network)
        trainer = Trainer(max_steps=2, accelerator="cpu", enable_progress_bar=False)
        trainer.fit(module, ChannelDataModule(DATA | {"direct_db": 0}, batch_size=2, held_out=2))
        loaded = load_model(trainer.checkpoint_callback.best_model_path, own=fresh)
        (trained,), (twin,) = network.parameters(), module.twin.parameters()
        assert [*loaded.parameters()] == [trained] != before[:1]
        assert [twin, *fresh.parameters()] == before


def test_an_own_rule_joins_some_of_the_shipped_spectrum_layers_parts():
    model = {"layers": 2, "learnable": ["damping"], "rule": "my_parts:Step"}
    module = UnfoldingModule(model | {"options": {"power": 0.5}}, start="unfolded-spectra")
    weights, shipped = module.network.state_dict(), load_model("unfolded-spectra").state_dict()
    assert weights["rule.power"] == 0.5
    assert module.network.forecaster is None
    taken = [weights[name].equal(shipped[name].float()) for name in weights if "rule" not in name]
    assert taken
    assert all(taken)
    assert [name for name, _ in module.twin.named_parameters()] == ["rule.power"]
    assert (len(module.start.layers), module.start.rule) == (10, None)


def test_the_seed_decides_the_first_weights_of_a_named_class():
    model, state = {"kind": "my_parts:Shrunk", "options": {"scale": 1}}, torch.get_rng_state()
    first, again, other = (UnfoldingModule(model, seed=seed).network.gain for seed in (0, 0, 1))
    assert first == again != other
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["model.rule=my_parts:Sharpend"], "Did you mean 'Sharpened'"),
        (["model.rule=my_parts:marginals", "model.learnable=false"], "nothing to learn"),
        (["model.kind=my_parts:Shrunk"], "missing a required argument: 'scale'"),
        (["model.kind=my_parts:Shrunk", "model.layers=3"], "go in model.options"),
        (["model.kind=my_parts:marginals"], "must be an nn.Module"),
        (["model.options.power=2"], "of your own"),
    ],
)
def test_mistakes_are_named(arguments, message):
    assert message in refusal("train", *arguments)
