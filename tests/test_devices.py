"""Every public entry point runs on a GPU: a real one if there is one, and else the pretend one.

The pretend device is ten times as slow as the CPU, so links are tiny and networks are shallow.
"""

import math
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from lightning import Trainer
from lightning.fabric.accelerators import MPSAccelerator

from krosbl_torch import (
    KroSBL,
    KroSBLError,
    PathNetwork,
    SpectrumNetwork,
    Tracker,
    estimate_channel,
    fit_site,
    load_model,
    nmse,
    save_model,
    simulate,
)
from krosbl_torch.estimation.candidates import STARTS_FROM, Candidate
from krosbl_torch.evaluation import compare, tracking
from krosbl_torch.training import ChannelDataModule, UnfoldingModule, accelerator
from tests.commands import refusal, run
from tests.helpers import sparse_problem, up_to_a_factor_db
from tests.pretend_device import PretendDevice, Tf32

pytestmark = [
    pytest.mark.usefixtures("in_tmp_path"),
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*LeafSpec"),
]

HAS_GPU = torch.cuda.is_available()
SHAPE = (2, 4)
LINK = {"angles": "continuous", "irs_shape": SHAPE, "ms_shape": 2, "bs_shape": 2, "K_I": 12}
LINK |= {"K_P": 2, "P_ms": 1, "P_bs": 1, "pilots": "dft", "settings": "two-bit"}
TYPED_LINK = [f"data.{key}={value}" for key, value in (LINK | {"irs_shape": 8}).items()]
POSITIONS = np.random.default_rng(0).uniform(0, 1.5, (8, 2)).tolist()
SCHEDULE = {"x_as": "per_setting", "combiner_as": "per_setting", "rf_chains": 1, "K_I": 24}
DRIVER_CALLS = ("setup_device", "setup", "teardown")
GOOD = -15  # dB. At an SNR of 30 dB, each method here errs by far less on a CPU.


@contextmanager
def gpus_for_lightning(count):
    """Let Lightning find so many GPUs, and keep it from calling CUDA's driver."""
    answers = {
        "pytorch.accelerators.cuda.num_cuda_devices": count,
        "fabric.accelerators.cuda.num_cuda_devices": count,
        **{f"pytorch.accelerators.CUDAAccelerator.{name}": None for name in DRIVER_CALLS},
    }
    with ExitStack() as patches:
        for name, answer in answers.items():
            patches.enter_context(mock.patch(f"lightning.{name}", return_value=answer))
        yield


@pytest.fixture
def gpu():
    if HAS_GPU:
        yield torch.device("cuda", 0)
    else:
        with PretendDevice() as pretend, gpus_for_lightning(1):
            yield pretend.device


@pytest.fixture
def shallow(monkeypatch):
    """Two untrained layers stand in for the networks that the search for drift and sites load."""
    networks = {"unfolded-paths": PathNetwork(2), "unfolded-spectra": SpectrumNetwork(2)}
    networks["judge"] = load_model("judge")
    for module in ("methods", "sites.fit", "sites.use"):
        monkeypatch.setattr(f"krosbl_torch.estimation.{module}.shipped", networks.__getitem__)


def pilots_on(device, link):
    return [tensor.to(device) for tensor in link[:3]]


def estimated(device, keys, count=1, **options):
    """Return a link and its estimate. Its further arrays are given in NumPy."""
    link = simulate(count, 30, **LINK | keys)
    told = {name: getattr(link, name) for name in ("frequencies", "combiner", "times")}
    if not keys.keys() & {"irs_positions", "irs_panels"}:
        told["irs_shape"] = SHAPE
    told = {k: v.numpy() if torch.is_tensor(v) else v for k, v in (told | link.surface).items()}
    options = {"diagnose": False, **told, **options}
    found = estimate_channel(*pilots_on(device, link), **options)
    assert found.cascaded.device == device
    return link, found


def error_db(found, truth):
    return 10 * math.log10(nmse(found, truth).mean())


@pytest.mark.skipif(HAS_GPU, reason="it checks the stand-in")
def test_the_pretend_device_refuses_and_counts_as_cuda_does():
    with PretendDevice() as pretend:
        host = torch.ones(2, requires_grad=True)
        there = host.to(pretend.device)
        with pytest.raises(RuntimeError, match="same device"):
            there + host
        with pytest.raises(TypeError, match="numpy"):
            there.detach().numpy()
        calls, total = pretend.calls, (there * torch.tensor(3.0)).sum()
        assert (total.item(), pretend.calls - calls, pretend.waits_and_copies) == (6, 3, 2)
        total.backward()
        assert host.grad.is_cpu


@pytest.mark.parametrize("mode", [PretendDevice, Tf32])
def test_an_imitation_keeps_the_conjugates_inside_a_kernel(mode):
    with mode():
        inverse = torch.linalg.pinv(torch.tensor([[1, 1j], [2j, 1]], dtype=torch.complex128))
    assert inverse.numpy() == pytest.approx(np.array([[1, -1j], [-2j, 1]]) / 3)


def test_the_imitated_tf32_rounds_only_where_torch_allows_it():
    matrix = torch.eye(2) * (1 + 2**-12)
    with Tf32():
        assert (matrix @ torch.eye(2))[0, 0] == 1 + 2**-12
        torch.set_float32_matmul_precision("high")
        try:
            assert (matrix @ torch.eye(2))[0, 0] == 1
        finally:
            torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((name, {"layers": 2, "grid": 8}) for name in ("svd", "am", "sweep", "fixed-point")),
        *((name, {"layers": 2, "grid": 8}) for name in ("dsbl", "sbl")),
        *((name, {}) for name in ("unfolded", "omp", "nomp", "ls", "low-rank-ls", "als")),
        ("block-rank-one", {}),
        ("lmmse", {"covariances": [np.eye(size) for size in (8, 2, 2)]}),
    ],
)
def test_each_family_of_methods(gpu, method, options):
    link, found = estimated(gpu, {"K_I": 24}, method=method, **options)
    assert error_db(found.cascaded, link.cascaded) < GOOD


@pytest.mark.parametrize(
    ("method", "keys", "options"),
    [
        ("paths", {"users": 2, "rf_chains": 2}, {"shared_link": True, "near_field": True}),
        ("paths", {"irs_panels": [4, (2, 2)]}, {"direct": False}),
        ("paths", SCHEDULE, {"direct": False}),
        ("spectra", SCHEDULE, {"direct": False}),
        ("spectra", {"irs_positions": POSITIONS, "known_station": True}, {"direct": False}),
        ("spectra", {}, {"noise_cov": np.eye(2) + 0.1, "weights": np.arange(12.0)}),
    ],
)
def test_each_kind_of_link(gpu, method, keys, options):
    link, found = estimated(gpu, keys, 2, method=method, layers=2, **options)
    assert error_db(found.cascaded, link.cascaded) < GOOD


def test_groups_with_coupling_and_their_best_setting(gpu):
    keys = {"group_size": 2, "mutual_coupling": "isotropic", "K_I": 24}
    link, found = estimated(gpu, keys, method="als", direct=False)
    received = found.channel(link.Theta[..., 0]).cpu() @ link.X
    assert error_db(received, link.Y[:, 0]) < GOOD
    assert found.best_setting().device == gpu


@pytest.mark.usefixtures("shallow")
def test_drift(gpu):
    link, found = estimated(gpu, {"phase_noise_deg": 20}, method="omp", drift="gain")
    assert up_to_a_factor_db(found.cascaded.cpu(), link.cascaded) < GOOD


def test_auto_and_the_methods_of_its_estimate(gpu):
    options = {"paths": PathNetwork(2), "spectra": SpectrumNetwork(2), "direct": True}
    link, found = estimated(gpu, {"subcarriers": 2, "direct_db": 0}, diagnose=True, **options)
    assert error_db(found.cascaded, link.cascaded) < GOOD
    assert error_db(found.at(link.frequencies.numpy()).cascaded, link.cascaded) < GOOD
    assert found.channel(found.best_setting()).device == gpu
    assert found.channel(np.ones(8)).device == gpu
    assert found.next_settings(1, bits=1).device == gpu
    assert "weight" in found.summary()
    assert found.plot().axes


@pytest.mark.parametrize("kind", [PathNetwork, SpectrumNetwork])
def test_a_network_passes_gradients_and_is_saved(gpu, kind):
    link, network = simulate(1, 30, **LINK), kind(2, learnable=True).to(gpu)
    Y, X, Theta = pilots_on(gpu, link)
    _, last = network.iterates(Y.cfloat().requires_grad_(), X, Theta, irs_shape=SHAPE, direct=False)
    assert error_db(last.detach(), link.cascaded) < GOOD
    nmse(last, link.cascaded).sum().backward()
    gradients = [weight.grad for weight in network.parameters() if weight.grad is not None]
    assert {gradient.device for gradient in gradients} == {gpu}
    save_model(network, "network.ckpt")
    assert all(weight.is_cpu for weight in load_model("network.ckpt").parameters())


def test_the_solver(gpu):
    y, factors, *_ = sparse_problem()
    found = KroSBL(2).to(gpu)(y.to(gpu), [factor.numpy() for factor in factors], 0.01)
    assert found.mean.device == gpu
    assert torch.allclose(found.mean.cpu(), KroSBL(2)(y, factors, 0.01).mean)


def test_a_tracker_goes_on_from_a_state_in_numpy(gpu):
    link = simulate(1, 30, **LINK | {"K_I": 24, "frames": 2, "speed": 0.02})
    (Y, X, Theta), state = pilots_on(gpu, link), Tracker().state_dict()
    for frame, sent in enumerate([slice(12), slice(12, 24)]):
        networks = {"paths": PathNetwork(2), "spectra": SpectrumNetwork(2)}
        tracker = Tracker(window=12, irs_shape=SHAPE, direct=False, **networks)
        tracker.load_state_dict(state)
        found = tracker.update(Y[:, sent], X, Theta[..., sent], frame)
        state = {name: value.numpy(force=True) for name, value in tracker.state_dict().items()}
    assert error_db(found.at(time=1).cascaded, link.cascaded) < GOOD
    assert found.next_settings(1, time=2).device == gpu


def only_first_stages(candidate, _):
    """A price at which both networks run, whatever the referee expects, and no later stage does."""
    is_first = candidate.network is not None and candidate.kind not in STARTS_FROM
    return -math.inf if is_first else math.inf


@pytest.mark.usefixtures("shallow")
def test_a_site_serves_pilots_on_the_other_device(gpu, monkeypatch):
    for name, value in {"_STATES_PASS": [1], "_GAINS_PASSES": [[1]], "_FINAL_ROUNDS": 1}.items():
        monkeypatch.setattr(f"krosbl_torch.estimation.sites.calibration.{name}", value)
    monkeypatch.setattr("krosbl_torch.estimation.sites.fit._RICH", -1)  # it keeps the whole link
    link, told = simulate(2, 30, **LINK, users=2), {"direct": False, "near_field": False}
    site = fit_site(*pilots_on(gpu, link), irs_shape=SHAPE, progress=False, **told)
    monkeypatch.setattr(Candidate, "price_on", only_first_stages)
    for of_site, of_pilots in (("cpu", gpu), (gpu, "cpu")):
        pilots = pilots_on(of_pilots, link)
        found = estimate_channel(*pilots, method=site.to(of_site), diagnose=False, **told)
        assert error_db(found.cascaded, link.cascaded) < GOOD
        assert found.channel(found.best_setting(bits=1)).device == pilots[0].device
    site.save("site.ckpt")
    assert torch.equal(load_model("site.ckpt").element_gains, site.element_gains.cpu())


def test_nmse_takes_a_truth_from_anywhere(gpu):
    truth = np.ones((2, 2))
    there = torch.tensor(3 * truth, device=gpu)
    assert nmse(there, truth).device == nmse(there, torch.tensor(truth)).device == gpu
    assert (nmse(there, truth).item(), nmse(6 * truth, there).item()) == (4, 1)


class LeastSquares(torch.nn.Module):
    """A user's own module, which needs its weights on the device of the pilots."""

    def __init__(self):
        super().__init__()
        self.gains, self.devices = torch.nn.Parameter(torch.ones(8)), set()

    def forward(self, Y, X, Theta, noise_var):
        self.devices.add(Y.device)
        ends = Y @ torch.linalg.pinv(X).unsqueeze(1)
        return self.gains * (ends.mT.flatten(2).mT @ torch.linalg.pinv(Theta))


def test_a_comparison_gives_the_metrics_of_the_cpu(gpu):
    own, keys = LeastSquares(), {"data": LINK, "snr_db": 30, "channels": 2}
    oracle, bound, genie, found = compare(["oracle", "crb", "genie", own], device="gpu", **keys)
    assert own.devices == {gpu}
    assert own.gains.is_cpu
    assert max(each.metrics["nmse"].max() for each in (oracle, bound, genie)) < 0.01
    (expected,) = compare([own], **keys)
    assert expected.metrics["nmse"].max() < 0.1
    for name in expected.metrics.keys() - {"seconds"}:
        assert found.metrics[name] == pytest.approx(expected.metrics[name], rel=1e-4), name


@pytest.mark.parametrize(
    ("method", "keys"), [("als", {"group_size": 2}), ("lmmse", {"subcarriers": 2, "direct_db": 0})]
)
def test_a_comparison_on_other_links(gpu, method, keys):
    data = LINK | {"K_I": 24} | keys
    (found,) = compare([method], data=data, snr_db=30, channels=1, device=gpu)
    assert found.metrics["rate"] == pytest.approx(found.metrics["perfect_rate"], rel=0.1)


def test_a_comparison_of_trackers(gpu, monkeypatch):
    networks = {"paths": PathNetwork(2), "spectra": SpectrumNetwork(2)}
    monkeypatch.setattr(tracking, "Tracker", partial(Tracker, **networks))
    monkeypatch.setattr(tracking, "_RECURSIVE", tracking._RECURSIVE[::2])  # one tracker is enough
    found = []
    monkeypatch.setattr(tracking, "report", lambda _, new, __: found.extend(new) or found)
    keys = ["data.frames=2", "data.speed=0.01", "snr_db=30", "channels=1", "device=gpu"]
    run("evaluate", *TYPED_LINK, "methods=[tracker,ls]", *keys)
    assert len({result.label for result in found}) == 3
    assert all(np.isfinite(result.metrics["nmse"]).all() for result in found)


def test_a_run_trains_and_refits_on_the_gpu(gpu, monkeypatch):
    devices, refit = [], UnfoldingModule._refit_forecaster

    def watched(module, batches):
        devices.append(next(module.parameters()).device)
        refit(module, batches)

    monkeypatch.setattr(UnfoldingModule, "_refit_forecaster", watched)
    monkeypatch.setattr("krosbl_torch.training.module._REFIT_STEPS", 1)
    monkeypatch.setattr("krosbl_torch.training.module.show_spectra", lambda *_: None)
    model = ["model.kind=spectra", "model.layers=1", "trainer.accelerator=gpu"]
    fit = ["fit.steps=1", "fit.batch_size=1", "fit.held_out=1", "fit.forecast_batches=1"]
    run("train", *TYPED_LINK, *model, *fit, "fit.learn_design=true", "output=run")
    assert devices == [gpu]
    assert all(weight.isfinite().all() for weight in load_model("run/best.ckpt").parameters())


@pytest.mark.parametrize(
    "model", [{"rule": "fixed-point", "grid": 4}, {"kind": "paths"}, {"kind": "cnn", "width": 2}]
)
def test_a_step_of_a_users_trainer(gpu, model):
    module = UnfoldingModule({"layers": 2} | model)
    before = torch.nn.utils.parameters_to_vector(module.network.parameters())
    quiet = {"barebones": True, "limit_val_batches": 0}
    trainer = Trainer(accelerator="cuda", devices=1, max_steps=1, **quiet)
    trainer.fit(module, ChannelDataModule(LINK, batch_size=2, held_out=2))
    after = torch.nn.utils.parameters_to_vector(module.network.parameters())
    assert after.isfinite().all()
    assert not torch.equal(after, before)


def test_tensors_on_mps_are_refused():
    link = simulate(2, **LINK)
    with PretendDevice("mps") as pretend:
        Y, X, Theta = (tensor.cfloat().to(pretend.device) for tensor in link[:3])
        for call in (
            lambda: estimate_channel(Y, X, Theta),
            lambda: estimate_channel(link.Y, link.X, Theta),
            lambda: SpectrumNetwork(1)(Y, X, Theta),
            lambda: KroSBL(1)(Y[0, 0], [X[0], X[0]]),
            lambda: Tracker().update(Y, X, Theta, 0),
            lambda: fit_site(Y, X, Theta),
            lambda: nmse(Y, link.Y),
        ):
            with pytest.raises(KroSBLError, match=r"^Apple's MPS .*: move \w+ to the CPU"):
                call()


@pytest.fixture
def mac(monkeypatch):
    """Lightning finds MPS, and no GPU with CUDA."""
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    with gpus_for_lightning(0):
        yield


@pytest.mark.usefixtures("mac")
def test_a_trainer_that_has_picked_mps_is_refused():
    data = ChannelDataModule(LINK, batch_size=1, held_out=1)
    with pytest.raises(KroSBLError, match=r'MPS .* accelerator="cpu"'):
        Trainer(barebones=True, max_steps=1).fit(UnfoldingModule({"layers": 1}), data)
    with pytest.raises(KroSBLError, match="MPS"):
        data.batch("train", 0).to(torch.device("mps"))


@pytest.mark.usefixtures("mac")
def test_the_automatic_accelerator_is_never_mps():
    assert accelerator.check_accelerator("auto") == "cpu"
    with gpus_for_lightning(1):
        assert accelerator.check_accelerator("auto") == "cuda"


@pytest.mark.usefixtures("mac")
@pytest.mark.parametrize(
    ("command", "keys", "words"),
    [
        ("train", "trainer.accelerator=gpu", "needs a GPU with CUDA"),
        ("train", "trainer.accelerator=gpu experiment=site data.path=a.mat", "needs a GPU"),
        ("train", "trainer.accelerator=mps", "MPS"),
        ("train", "trainer.accelerator=tpu", "Choices: cpu, gpu"),
        ("evaluate", "device=mps", "MPS"),
        ("evaluate", "device=cuda:99", "is not available"),
        ("evaluate", "device=cuda:first", "device must be"),
    ],
)
def test_a_missing_device_gives_one_line(command, keys, words):
    assert words in refusal(command, *keys.split())


def test_too_many_gpus_give_one_line():
    with gpus_for_lightning(1):
        assert "which has 1" in refusal("train", "trainer.accelerator=gpu", "trainer.devices=2")
