"""The interface of `estimate_channel`."""

import re

import pytest
import torch

from krosbl_torch import KroSBL, KroSBLError, estimate_channel, simulate
from krosbl_torch.core import devices
from tests.helpers import distance
from tests.warned import undiagnosed

pytestmark = pytest.mark.filterwarnings("error::krosbl_torch.KroSBLWarning")

Y, X, Theta, noise_var, truth = simulate(5, 30, irs_shape=18)


def test_the_end_to_end_channel_predicts_the_pilots():
    found = estimate_channel(Y, X, Theta, noise_var, "unfolded")
    assert distance(found.channel(Theta[..., 3]) @ X, Y[:, 3]) < 0.06


def test_shared_pilots_broadcast():
    shared = undiagnosed(Y, X[0], Theta[0], 0.1, "svd", layers=4)
    copied = undiagnosed(Y, X[[0] * 5], Theta[[0] * 5], [0.1] * 5, "svd", layers=4)
    assert distance(shared.cascaded, copied.cascaded) < 1e-12


@pytest.mark.parametrize("method", ["svd", "dsbl", "omp", "unfolded"])
def test_chunks_and_threads_change_nothing(method, monkeypatch):
    estimate = undiagnosed if method == "omp" else estimate_channel  # ten settings defeat omp
    whole = estimate(Y, X, Theta, noise_var, method)
    monkeypatch.setattr(devices, "CPU_WORKING_SET", 60_000)
    torch.set_num_threads(2)
    try:
        parts = estimate(Y, X, Theta, noise_var, method)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
    assert distance(parts.cascaded, whole.cascaded) < 1e-9
    assert torch.equal(parts.iterations, whole.iterations)


def test_no_method_meets_the_whole_of_a_large_batch(monkeypatch):
    sizes = []

    def own(Y, X, Theta, noise_var):
        sizes.append(len(Y))
        return torch.zeros(len(Y), 96, 18)

    monkeypatch.setattr(devices, "CPU_WORKING_SET", 2**20)
    for count in (100, 1000):
        estimate_channel(Y[:1].expand(count, -1, -1, -1), X[0], Theta[0], method=own)
    assert sum(sizes) == 1100
    assert max(sizes) * 96 * 18 * 16 <= 2**20


def test_a_module_is_a_method_and_passes_gradients():
    network = KroSBL(3, "fixed-point", "matched", learnable=True)
    found = undiagnosed(Y, X, Theta, noise_var, network)
    twin = undiagnosed(Y, X, Theta, noise_var, "fixed-point", layers=3, grid=18)
    assert distance(found.cascaded, twin.cascaded) < 1e-9
    (found.cascaded - truth).norm().backward()
    assert all(parameter.grad.abs().min() > 0 for parameter in network.parameters())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": X[..., :4]}, "K_P = 4, but Y (..., K_I, B, K_P) has 6"),
        ({"Theta": Theta[..., :7]}, "K_I = 7, but Y (..., K_I, B, K_P) has 10"),
        ({"X": X[:2]}, "Y has (5,), X has (2,)"),
        ({"Y": Y[0, 0]}, "Y must be (..., K_I, B, K_P)"),
        ({"Y": "pilots.mat"}, "Y must hold numbers"),
        ({"noise_var": [1, 1, 1, -1, 1]}, "noise_var is negative at batch index 3"),
        ({"irs_shape": (4, 4)}, "16 elements, but the data has 18"),
        ({"method": "unfoldd"}, "Did you mean 'unfolded'"),
        ({"method": "svd", "layer": 3}, "Did you mean 'layers'"),
        ({"method": "oracle"}, "true angles"),
        ({"method": "missing.ckpt"}, "no checkpoint at missing.ckpt"),
        ({"method": "svd", "grid": 1024}, "or the 'fixed-point' rule"),
        ({"method": "fixed-point", "grid": 10**11}, "use a coarser grid"),
        ({"method": "omp", "grid": 10**4}, "use a coarser grid"),
        ({"method": "sbl", "grid": 10**4}, "a coarser grid"),
        ({"method": lambda Y, *_: Y}, "(n, M·B, L) is (5, 96, 18)"),
        ({"method": lambda *_: truth * torch.nan}, "the estimate holds NaN"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(KroSBLError, match=re.escape(message)):
        estimate_channel(**{"Y": Y, "X": X, "Theta": Theta} | change)
