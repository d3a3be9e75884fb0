"""The two-link layers as a torch module."""

import pytest
import torch
from torch.autograd import forward_ad

from krosbl_torch import KroSBLError, load_model, nmse, simulate
from krosbl_torch.models.paths.network import PathNetwork
from tests.helpers import distance, nmse_db, perturb
from tests.warned import undiagnosed

pytestmark = pytest.mark.filterwarnings("error::krosbl_torch.KroSBLWarning")

SMALL = {"irs_shape": 24, "ms_shape": 3, "bs_shape": 8, "K_I": 12, "K_P": 3, "angles": "clustered"}
PLAIN = {"direct": False, "near_field": False}


def test_before_training_they_are_the_classical_layers_which_have_no_parameters():
    pilots = simulate(3, 10, **SMALL)[:3]
    classical = undiagnosed(*pilots, None, "paths", layers=4).cascaded
    assert not list(PathNetwork(4).parameters())
    assert distance(undiagnosed(*pilots, None, PathNetwork(4, True)).cascaded, classical) < 1e-12


def test_gradients_are_those_of_finite_differences():
    *given, truth = simulate(2, 15, seed=1, **SMALL)
    network = perturb(PathNetwork(7, True).double(), 0.05)
    pilots = [tensor.clone().requires_grad_() for tensor in given[:3]]

    def loss():
        return nmse(undiagnosed(*pilots, None, network, **PLAIN).cascaded, truth).log().sum()

    loss().backward()
    generator = torch.Generator().manual_seed(0)
    for group in [*([tensor] for tensor in pilots), list(network.parameters())]:
        moves = [1e-7 * torch.randn(t.shape, dtype=t.dtype, generator=generator) for t in group]
        expected = sum((t.grad.conj() * m).real.sum() for t, m in zip(group, moves, strict=True))
        with torch.no_grad():
            values = []
            for sign in (1, -2, 1):
                torch._foreach_add_(group, moves, alpha=sign)
                values += [loss()] if len(values) < 2 else []
        assert (values[0] - values[1]) / 2 == pytest.approx(float(expected), rel=1e-3)


def test_forward_mode_is_right_and_second_derivatives_are_refused():
    Y, X, Theta, _, truth = simulate(1, 15, **SMALL)

    def loss(Y):
        found = undiagnosed(Y, X, Theta, None, "paths", layers=3, **PLAIN)
        return (found.cascaded - truth).abs().square().sum()

    leaf, tangent = Y.clone().requires_grad_(), Y.flip(1)
    (gradient,) = torch.autograd.grad(loss(leaf), leaf)
    with forward_ad.dual_level():
        found = forward_ad.unpack_dual(loss(forward_ad.make_dual(Y, tangent))).tangent
    assert float(found) == pytest.approx(float((gradient.conj() * tangent).real.sum()), rel=1e-8)
    with pytest.raises(KroSBLError, match="first derivatives only"):
        torch.autograd.grad(loss(leaf), leaf, create_graph=True)


def test_the_shipped_layers_beat_their_untrained_selves():
    link = {"irs_shape": 64, "ms_shape": 4, "K_I": 12, "K_P": 4, "angles": "clustered"}
    *pilots, _, truth = (t.to(torch.complex64) for t in simulate(48, 15, seed=2, **link))
    trained, untrained = (
        nmse_db(undiagnosed(*pilots, None, method, **PLAIN).cascaded, truth).mean()
        for method in (load_model("unfolded-paths"), "paths")
    )
    assert trained < untrained - 0.5
