"""Every network is a plain module, and all callers share one pipeline."""

import lightning
import pytest
import torch

from krosbl_torch import (
    KroSBL,
    KroSBLError,
    PathNetwork,
    SpectrumNetwork,
    estimate_channel,
    fit_site,
    load_model,
    nmse,
    save_model,
    simulate,
)
from krosbl_torch.evaluation import compare
from krosbl_torch.models.referee import Referee
from krosbl_torch.physics.arguments import checked_measurement
from krosbl_torch.training import ChannelDataModule, UnfoldingModule
from tests.helpers import distance, mean_db, perturb, up_to_a_factor_db

SMALL = {"irs_shape": (4, 4), "ms_shape": 2, "bs_shape": 4, "K_I": 12, "K_P": 2, "pilots": "dft"}
RICH, LINK = SMALL | {"angles": "rich"}, {"irs_shape": (4, 4)}
NETWORKS = pytest.mark.parametrize("kind", [PathNetwork, SpectrumNetwork])


@pytest.mark.parametrize("effects", [{}, {"subcarriers": 3, "rf_chains": 3}])
def test_the_operator_gives_the_pilots_and_agrees_with_its_adjoint(effects):
    link = simulate(2, 300, **RICH, **effects)
    told = {"combiner": link.combiner, "frequencies": link.frequencies}
    pilots = checked_measurement(*link[:4], [(4, 4), None, None], 0.5, **told)[0].without_direct()
    channel = link.cascaded.reshape(2, *pilots.channel_shape)
    assert distance(pilots.forward(channel), pilots.Y) < 1e-12
    other = torch.randn(pilots.Y.shape, dtype=pilots.Y.dtype)
    products = (other.conj() * pilots.forward(channel), pilots.adjoint(other).conj() * channel)
    assert distance(*(product.sum() for product in products)) < 1e-12


def test_projections_keep_the_settings_that_were_sent():
    link, weights = simulate(2, **RICH), torch.arange(24.0).view(2, 12)
    pilots = checked_measurement(*link[:4], [None] * 3, 0.5, weights=weights % 12, times=weights)[0]
    plain = pilots.equalised().without_direct()
    assert plain.sent.equal(pilots.Theta)
    assert plain.mixing.shape == (2, 10, 12)
    assert distance(plain.sent @ plain.mixing.mT, plain.Theta) < 1e-12
    assert distance(plain.mixing @ pilots.Y[:, 0].flatten(2), plain.Y[:, 0].flatten(2)) < 1e-12


@NETWORKS
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_network_is_a_module_on_tensors(kind, dtype):
    link, network = simulate(3, 20, direct_db=10, **RICH), kind(layers=4, learnable=True)
    given = (*(tensor.to(dtype) for tensor in link[:3]), link.noise_var)
    channel, layers = network(*given, **LINK), [*network.iterates(*given, **LINK)]
    assert (channel.dtype, channel.shape) == (dtype, link.cascaded.shape)
    assert [H.requires_grad for H in layers] == [True] * 4
    assert layers[-1].equal(channel)
    assert channel.equal(estimate_channel(*given, network, diagnose=False, **LINK).cascaded)
    assert mean_db(channel.detach(), link.cascaded) < mean_db(layers[0].detach(), link.cascaded) - 1


@pytest.mark.usefixtures("in_double")
@NETWORKS
def test_a_loss_on_the_iterates_trains_and_the_result_is_a_method(kind, tmp_path):
    link = simulate(8, 15, **RICH)

    class Mine(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network = kind(layers=5, learnable=True)

        def training_step(self, *_):
            layers = self.network.iterates(*link[:4], direct=False, near_field=False, **LINK)
            return sum(nmse(H, link.cascaded).log().mean() for H in layers)

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.01)

    before = (module := Mine()).training_step().item()
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(max_steps=8, max_epochs=1, accelerator="cpu", **quiet).fit(module, range(8))
    assert module.training_step().item() < before - 0.05
    save_model(module.network, path := tmp_path / "mine.ckpt")
    found = estimate_channel(*link[:4], path, diagnose=False, **LINK).cascaded
    assert type(load_model(path)) is kind
    assert distance(found, module.network(*link[:4], **LINK)) < 1e-6


def test_a_solver_is_saved_with_its_arguments(tmp_path):
    link = simulate(2)
    network = perturb(KroSBL(3, "am", "matched", learnable=True, tied=True, readout="rank-one"))
    save_model(network, path := tmp_path / "mine.ckpt")
    found = (estimate_channel(*link[:4], m, diagnose=False).cascaded for m in (path, network))
    assert distance(*found) < 1e-6
    with pytest.raises(KroSBLError, match="a network first"):
        save_model(path, network)


@pytest.mark.parametrize("axes", [2, 4])
def test_a_solver_for_another_number_of_factors_is_saved(tmp_path, axes):
    network = perturb(KroSBL(3, init="matched", learnable=True, axes=axes))
    y, factors = torch.randn([3] * axes), [torch.randn(3, 5) for _ in range(axes)]
    save_model(network, path := tmp_path / "mine.ckpt")
    save_model(load_model(path), path)
    assert distance(load_model(path)(y, factors, 0.1).mean, network(y, factors, 0.1).mean) < 1e-5


def test_a_network_that_is_saved_again_keeps_its_grid(tmp_path):
    save_model(load_model("unfolded-fine"), path := tmp_path / "again.ckpt")
    assert load_model(path).grid == load_model("unfolded-fine").grid != load_model("unfolded").grid


@pytest.mark.parametrize("method", ["ls", "paths", "spectra", "unfolded"])
def test_each_member_of_an_expanded_theta_gets_its_own_gradient(method):
    Y, X, Theta, noise_var, _ = simulate(3, **RICH)
    expanded = Theta[:1].expand(3, -1, -1)

    def gradient(Theta):
        found = estimate_channel(Y, X, Theta.requires_grad_(), noise_var, method, diagnose=False)
        return torch.autograd.grad(found.cascaded.abs().square().sum(), Theta)[0]

    assert distance(gradient(expanded.detach()), gradient(expanded.clone())) < 1e-8


@pytest.mark.parametrize("layers", [1, 2, 13])
def test_auto_takes_networks_of_any_depth(layers):
    link = simulate(4, 25, **RICH | {"K_I": 6})
    parts = {"paths": PathNetwork(layers), "spectra": SpectrumNetwork(layers)}
    mine, ours = (estimate_channel(*link[:4], diagnose=False, **LINK, **p) for p in (parts, {}))
    assert 1e-3 < distance(mine.cascaded, ours.cascaded) < 1


def test_auto_takes_its_parts_by_name_and_by_path(tmp_path):
    link, path = simulate(4, 20, **RICH), tmp_path / "judge.ckpt"

    def estimate(**parts):
        return estimate_channel(*link[:4], diagnose=False, **LINK, **parts)

    save_model(load_model("judge"), path)
    assert estimate(judge=path, paths="unfolded-paths").cascaded.equal(estimate().cascaded)
    assert estimate().blend[:, 1].any()
    save_model(Referee(), path)  # untrained, it asks for every candidate
    found = estimate(judge=str(path), spectra="spectra").candidates
    assert all(found[name].ran.all() for name in ("unfolded-paths", "ls", "unfolded-spectra"))
    with pytest.raises(KroSBLError, match="paths must be a PathNetwork, not a SpectrumNetwork"):
        estimate(paths="unfolded-spectra")
    with pytest.raises(KroSBLError, match="pass it as judge="):
        estimate_channel(*link[:4], path)


def test_compare_measures_again_when_a_part_of_auto_changes(tmp_path):
    method = {"method": "auto", "options": {"judge": str(tmp_path / "judge.ckpt")}}
    recipes = []
    for judge in (load_model("judge"), Referee()):
        save_model(judge, tmp_path / "judge.ckpt")
        recipes.append(compare([method], data=RICH, snr_db=20, channels=1)[0].recipe)
    assert recipes[0] != recipes[1]


@pytest.mark.usefixtures("in_double")
@pytest.mark.parametrize("name", ["unfolded", "unfolded-spectra"])
def test_training_leaves_out_lost_settings(name):
    data = {"lost_share": 0.15} | (RICH | {"K_I": 24} if "spectra" in name else {})
    batch = ChannelDataModule(data, batch_size=8, snr_db=(30, 30)).batch("test", 0)
    link, module = batch.draw.at(batch.snr_db), UnfoldingModule.load_from_checkpoint(name).double()
    assert not link.Y.flatten(2).any(2).all()
    told = {"irs_shape": data.get("irs_shape"), "direct": False, "diagnose": False}
    assert distance(module(batch), estimate_channel(*link[:4], name, **told).cascaded) < 1e-6
    assert module.errors(batch).median() < 0.01


def test_a_site_is_learned_through_weights_and_drift():
    link = simulate(
        12, 30, users=12, phase_error_deg=15, **SMALL | {"angles": "clustered", "K_I": 16}
    )
    Y, weights = link.Y.clone(), torch.ones(16)
    Y[:, 3], weights[3] = torch.nan, 0
    turns = torch.rand(12, 16, 1, 1, generator=torch.Generator().manual_seed(0))

    def error(Y, **told):
        site = fit_site(Y, *link[1:4], near_field=False, progress=False, **LINK, **told)
        found = estimate_channel(*link[:4], site, diagnose=False).cascaded
        return up_to_a_factor_db(found, link.cascaded)

    clean = error(link.Y)
    assert clean < -25
    assert error(Y, weights=weights) < clean + 1.5
    assert error(Y * torch.exp(0.5j * turns), weights=weights, drift="phase") < clean + 6
