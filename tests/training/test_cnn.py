"""The convolutional denoiser."""

from pathlib import Path

import pytest
import torch

from krosbl_torch import KroSBLError, estimate_channel, load_model, save_model, simulate
from krosbl_torch.models.cnn import ConvNetwork
from krosbl_torch.training import ChannelDataModule, UnfoldingModule
from tests.helpers import distance

STORED = Path(__file__).with_name("data") / "cnn_v4.ckpt"
TINY = {"irs_shape": 6, "ms_shape": 2, "bs_shape": 3, "K_I": 4, "K_P": 3, "angles": "continuous"}


@pytest.mark.parametrize("learnable", [False, True])
def test_untrained_it_is_the_linear_estimate_of_dense_algebra(learnable):
    Y, X, Theta, noise_var, _ = simulate(1, 10, **TINY)
    A = torch.kron(torch.kron(Theta[0].T.contiguous(), X[0].T.contiguous()), torch.eye(3))
    y = Y[0].mT.flatten()
    covariance = (y.norm() / A.norm()) ** 2 * A @ A.mH + noise_var * torch.eye(len(y))
    dense = (y.norm() / A.norm()) ** 2 * A.mH @ torch.linalg.solve(covariance, y)
    assert distance(ConvNetwork(2, learnable)(Y, X, Theta, noise_var)[0], dense.view(6, 6).T) < 1e-9


def test_a_stored_one_gives_its_stored_answer_at_any_scale_and_saves_again(tmp_path):
    Y, X, Theta, noise_var, then = torch.load(STORED.with_suffix(".pt"), weights_only=True)
    save_model(load_model(STORED), path := tmp_path / "again.ckpt")
    now = estimate_channel(Y, X, Theta, noise_var, path, diagnose=False).cascaded
    assert distance(now, then) < 1e-9
    assert distance(ConvNetwork()(Y, X, Theta, noise_var), then) > 0.01
    weak = load_model(path)((1e-12 * Y).cfloat(), 10 * X, Theta, 1e-24 * noise_var)
    assert weak.dtype == torch.complex64
    assert distance(1e13 * weak.cdouble(), then) < 1e-4
    assert not load_model(path)(0 * Y, X, Theta).any()


def test_it_learns_on_planar_arrays_over_a_band_with_a_direct_path_and_a_combiner():
    link = {"irs_shape": [2, 3], "bs_shape": [2, 2], "subcarriers": 2, "rf_chains": 3}
    data = ChannelDataModule(TINY | link | {"direct_db": 0}, batch_size=2, withhold_noise=1)
    module, batch = UnfoldingModule({"kind": "cnn", "layers": 1, "width": 4}), data.batch("test", 0)
    optimizer = torch.optim.Adam(module.network.parameters(), 0.01)
    for _ in range(10):
        optimizer.zero_grad()
        module.errors(batch).log().mean().backward()
        optimizer.step()
    assert (module.errors(batch) < module.errors(batch, untrained=True)).all()


@pytest.mark.parametrize(("width", "message"), [(0, "whole number"), (10**6, "lower its width")])
def test_an_impossible_width_is_refused(width, message):
    with pytest.raises(KroSBLError, match=message):
        ConvNetwork(1, True, width)
