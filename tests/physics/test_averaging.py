"""Averaging many settings loses nothing of the channel, the direct path or the noise."""

import pytest
import torch

from krosbl_torch import PathNetwork, nmse, simulate
from krosbl_torch.physics.arguments import checked_measurement
from krosbl_torch.physics.averaging import averaged
from tests.helpers import distance
from tests.warned import undiagnosed

LINK = {"angles": "sparse", "irs_shape": 8, "ms_shape": 2, "bs_shape": 3, "K_P": 2, "K_I": 1500}
LINK |= {"P_ms": 2, "P_bs": 1, "direct_db": 0, "settings": "two-bit", "pilots": "dft"}


@pytest.mark.parametrize("shares_settings", [False, True])
def test_least_squares_with_a_direct_path_gives_the_same_answer(shares_settings):
    link = simulate(2, 10, **LINK)
    Theta = link.Theta[0] if shares_settings else link.Theta
    pilots = checked_measurement(link.Y, link.X, Theta, link.noise_var, [None] * 3, 0.5)[0]
    fewer, share = averaged(pilots)
    assert (fewer.Y.shape[2], share) == (512, 512 / 1500)

    def least_squares(some):
        A = torch.cat([some.Theta.mT, torch.ones_like(some.Theta.mT[..., :1])], 2)
        return A.pinverse() @ some.Y[:, 0].flatten(2)

    assert distance(least_squares(fewer), least_squares(pilots)) < 1e-9


def test_the_estimate_has_the_callers_noise_variance_and_direct_path():
    link = simulate(2, 10, **LINK)
    found = undiagnosed(*link[:3], method=PathNetwork(5), direct=True)
    assert (found.noise_var / link.noise_var - 1).abs().max() < 0.1
    assert distance(found.direct, link.direct) < 0.03
    assert nmse(found.cascaded, link.cascaded).max() < 1e-3
