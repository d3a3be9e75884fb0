"""The layers keep full precision under TF32 and autocast, and compile as one graph."""

import pytest
import torch

from krosbl_torch import KroSBLError, SpectrumNetwork, load_model, nmse, simulate
from tests.helpers import distance, nmse_db, perturb
from tests.pretend_device import PretendDevice, Tf32
from tests.warned import undiagnosed

RICH = {"angles": "rich", "irs_shape": (4, 4), "ms_shape": 2, "bs_shape": 4, "K_P": 2, "K_I": 20}
RICH |= {"pilots": "dft", "settings": "two-bit"}
TOLD = {"irs_shape": (4, 4), "direct": False}


@pytest.fixture
def with_tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def single(link):
    return [each.cfloat() for each in link[:3]]


@pytest.mark.parametrize("method", ["auto", "unfolded-spectra", "unfolded", "ls"])
def test_tf32_and_autocast_change_no_error(method, with_tf32):
    link = simulate(1, 40, **RICH | {"irs_shape": 16})
    usual = nmse_db(undiagnosed(*single(link), method=method).cascaded, link.cascaded)
    for mode in (Tf32(), torch.autocast("cpu")):
        with mode:
            found = undiagnosed(*single(link), method=method)
        assert abs(nmse_db(found.cascaded, link.cascaded) - usual) < 0.05
    assert torch.get_float32_matmul_precision() == "high"


def test_the_backward_pass_has_full_precision_and_gives_the_setting_back(with_tf32):
    link, network = simulate(1, 30, **RICH), perturb(SpectrumNetwork(3, learnable=True), 0.05)
    Y, X, Theta = single(link)

    def gradient():
        loss = nmse(network(Y.requires_grad_(), X, Theta, **TOLD), link.cascaded).sum()
        assert torch.get_float32_matmul_precision() == "high"
        return torch.autograd.grad(loss, Y)[0]

    usual, product = gradient(), X @ Theta[:, :2]
    with Tf32():
        assert distance(gradient(), usual) < 1e-5
        assert distance(X @ Theta[:, :2], product) > 1e-5  # The caller's own products use TF32.

    Y.register_hook(lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        network(Y, X, Theta, **TOLD).abs().sum().backward()
    assert torch.get_float32_matmul_precision() == "high"


def test_the_newer_form_of_the_setting_is_given_back_too(with_tf32):
    torch.set_float32_matmul_precision("highest")
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    undiagnosed(*single(simulate(1, **RICH)), method="ls")
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"


def test_two_spectrum_layers_compile_as_one_graph():
    link, network = simulate(1, **RICH), perturb(SpectrumNetwork(2, learnable=True), 0.05)
    with torch.no_grad():
        eager = network(*single(link), **TOLD)
        network.compile(fullgraph=True, backend="aot_eager")
        assert distance(network(*single(link), **TOLD), eager) < 1e-5


def test_a_large_batch_on_a_gpu_takes_hardly_more_calls_and_waits_than_a_small_one():
    network, counts = load_model("unfolded-spectra"), []
    network.layers = network.layers[:2]
    for count in (2, 40):  # A CPU would cut the second batch into chunks.
        with PretendDevice() as gpu:
            pilots = [each.to(gpu.device) for each in single(simulate(count, **RICH))]
            undiagnosed(*pilots, method=network.to(gpu.device), **TOLD)
        counts.append((gpu.calls, gpu.waits_and_copies))
    assert counts[1][0] < 1.1 * counts[0][0]
    assert counts[1][1] < 50


def test_an_export_is_refused_in_words():
    with pytest.raises(KroSBLError, match=r"torch\.export"):
        torch.export.export(SpectrumNetwork(1), tuple(single(simulate(1, **RICH))))


def test_a_general_setting_that_the_backends_inherit_can_still_be_changed():
    pilots = single(simulate(1, **RICH))
    torch.backends.cuda.matmul.fp32_precision = "none"
    with torch.backends.flags(fp32_precision="tf32"):
        undiagnosed(*pilots, method="ls")
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    assert torch.backends.cuda.matmul.fp32_precision != "tf32"
    # This is torch's default. Reading it fails if cuDNN's own settings were lost on the way.
    assert torch.backends.cudnn.allow_tf32
