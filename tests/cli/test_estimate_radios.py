"""`krosbl-estimate` with pilots and combiners for each setting, and with `noise_cov`."""

from unittest import mock

import numpy as np
import pytest
import scipy.io

from krosbl_torch import estimate_channel
from krosbl_torch.files import read_estimate
from tests.commands import refusal, run
from tests.files.samples import gaussian
from tests.helpers import distance

pytestmark = pytest.mark.usefixtures("in_tmp_path")
FILES = ["input=in.mat", "output=out.mat"]
KEYS = ["x_as=per_setting", "combiner_as=per_setting"]
L, B, M, K_I = 8, 4, 3, 24


def steering(size, cosine):
    return np.exp(1j * np.pi * cosine * np.arange(size))


H_BS = np.outer(steering(B, -0.13), steering(L, 0.4))
H_MS = np.outer(steering(L, 0.31), steering(M, -0.2))
CASCADED = (H_MS.T[:, None] * H_BS).reshape(M * B, L)
THETA = np.exp(2j * np.angle(gaussian(L, K_I)))
CHANNELS = np.einsum("bl,lk,lm->kbm", H_BS, THETA, H_MS)


def save(**by_setting):
    """Save arrays (K_I, rows, columns) with the settings last, beside Theta."""
    arrays = {name: np.moveaxis(array, 0, -1) for name, array in by_setting.items()}
    scipy.io.savemat("in.mat", arrays | {"Theta": THETA})


def test_an_analog_radio_from_matlab():
    X, W = gaussian(K_I, M, 1), gaussian(K_I, 1, B)
    save(Y=W @ (CHANNELS @ X + 0.01 * gaussian(K_I, B, 1, seed=1)), X=X, W=W)
    assert "x_as=per_setting" in refusal("estimate", *FILES)
    assert "combiner_as=per_setting" in refusal("estimate", *FILES, KEYS[0])
    assert "per_setting" in refusal("estimate", *FILES, *KEYS, "method=svd")
    assert "stay the same" in refusal("estimate", *FILES, *KEYS, "next_settings=next.csv")
    run("estimate", *FILES, *KEYS, "method=paths", "direct=false")
    assert distance(read_estimate("out.mat")["H"][0], CASCADED) < 0.02


@pytest.mark.parametrize("source", ["true", "C.csv"])
def test_the_noises_covariance_reaches_the_method_only_if_it_is_asked_for(capsys, source):
    root = gaussian(B, B)
    C = root @ root.conj().T
    Y = (CHANNELS + 1e-3 * root @ gaussian(K_I, B, M)).transpose(1, 2, 0)
    scipy.io.savemat("in.mat", {"Y": Y, "X": np.eye(M), "Theta": THETA, "noise_cov": C})
    np.savetxt("C.csv", C, delimiter=",", fmt=["%.17g%+.17gi"] * B)
    with mock.patch("krosbl_torch.cli.estimate.estimate_channel", wraps=estimate_channel) as call:
        run("estimate", *FILES, "method=ls")
        assert "noise_cov" not in call.call_args.kwargs
        assert "To use it, say noise_cov=true" in capsys.readouterr().out
        run("estimate", *FILES, "method=ls", f"noise_cov={source}")
    np.testing.assert_array_equal(call.call_args.kwargs["noise_cov"], C)
    assert distance(read_estimate("out.mat")["H"][0], CASCADED) < 0.01
