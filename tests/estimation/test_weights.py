"""Settings that are lost, or of unequal worth."""

import pytest
import torch

from krosbl_torch import KroSBLError, KroSBLWarning, estimate_channel, simulate
from tests.helpers import distance
from tests.warned import undiagnosed

pytestmark = pytest.mark.filterwarnings("error::krosbl_torch.KroSBLWarning")

LINK = {"angles": "continuous", "P_ms": 2, "P_bs": 1, "irs_shape": 8, "ms_shape": 2, "K_P": 2}
LINK |= {"bs_shape": 4, "K_I": 14, "pilots": "dft", "settings": "two-bit", "direct_db": 5}


def test_least_squares_with_weights_is_weighted_least_squares():
    Y, X, Theta = (tensor[0] for tensor in simulate(1, 25, **LINK)[:3])
    weights = torch.linspace(0.1, 3, 14).double()
    found = estimate_channel(Y, X, Theta, method="ls", direct=True, weights=weights)
    roots = weights.sqrt()[:, None]
    design = torch.cat([Theta.T, torch.ones(14, 1)], 1)
    wanted = torch.linalg.pinv(roots * design) @ (roots * (Y @ X.inverse()).mT.flatten(1))
    assert distance(found.cascaded, wanted[:8].T) < 1e-10
    assert distance(found.direct.T.flatten(), wanted[8]) < 1e-10


@pytest.mark.parametrize("method", ["unfolded-spectra", "unfolded-paths", "als", "omp"])
def test_a_weight_of_zero_leaves_a_setting_out(method):
    Y, X, Theta, *_ = simulate(2, 25, **LINK)
    Y[0, 3], Y[1, 5:7] = torch.nan, torch.inf
    kept = Y.isfinite().all(3).all(2)
    found = estimate_channel(Y, X, Theta, method=method, direct=True, weights=kept)
    assert torch.equal(found.setting_gains != 0, kept)
    for i, some in enumerate(kept):
        alone = undiagnosed(Y[i, some], X[i], Theta[i][:, some], method=method, direct=True)
        assert distance(found.cascaded[i], alone.cascaded) < 1e-5


def test_lost_settings_are_left_out_with_a_note():
    Y, X, Theta, _, truth = simulate(2, 25, **LINK)
    Y[:, [2, 9]] = 0
    with pytest.warns(KroSBLWarning, match="settings 2 and 9 .* left out"):
        assert distance(estimate_channel(Y, X, Theta).cascaded, truth) < 0.05


def test_nan_is_refused_by_naming_the_setting_and_the_cure():
    Y, X, Theta, *_ = simulate(2, **LINK)
    Y[1, 4, 0, 0] = torch.nan
    with pytest.raises(KroSBLError, match=r"batch index 1 in setting 4.*weights"):
        estimate_channel(Y, X, Theta)


def test_an_x_or_a_variance_for_each_setting_is_not_taken_for_a_batch():
    Y, X, Theta = (tensor[0] for tensor in simulate(1, **LINK)[:3])
    with pytest.raises(KroSBLError, match='pass x_as="per_setting"'):
        estimate_channel(Y, X.expand(14, 2, 2), Theta)
    with pytest.raises(KroSBLError, match="weights=1/noise_var"):
        estimate_channel(Y, X, Theta, torch.ones(14))


@pytest.mark.parametrize(
    ("weights", "words"), [([1] * 13, "K_I = 14"), ([-1] * 14, "negative"), ([0] * 14, "all zero")]
)
def test_bad_weights(weights, words):
    with pytest.raises(KroSBLError, match=words):
        estimate_channel(*simulate(**LINK)[:3], weights=weights)
