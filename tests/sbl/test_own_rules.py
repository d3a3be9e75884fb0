"""A user's own M-step."""

import pytest
import torch
from torch import nn

from krosbl_torch import KroSBL, KroSBLError, Posterior, estimate_channel, simulate
from krosbl_torch.core import kron
from tests.helpers import distance, sparse_problem


def svd_by_hand(posterior: Posterior):
    return kron.rank_one_factors(posterior.variance + posterior.mean.abs().square())


class Sharpened(nn.Module):
    def __init__(self):
        super().__init__()
        self.power = nn.Parameter(torch.ones(3, dtype=torch.float64))

    def forward(self, posterior):
        gammas = kron.rank_one_factors(posterior.second_moment())
        return [gamma**power for gamma, power in zip(gammas, self.power, strict=True)]


@pytest.mark.parametrize("settings", [(), ("matched", 1e-4, 1e-2, 1e-3)])
def test_a_function_gives_what_the_rule_that_it_restates_gives(settings):
    problem = sparse_problem()
    own, ours = (KroSBL(12, rule, *settings)(*problem) for rule in (svd_by_hand, "svd"))
    assert distance(own.mean, ours.mean) < 1e-9
    assert own.iterations.equal(ours.iterations)


def test_a_modules_parameters_train_with_exact_gradients():
    problem, rule = sparse_problem(), Sharpened()
    network = KroSBL(3, rule)
    assert list(network.parameters()) == [rule.power]

    def loss():
        return network(*problem).mean.abs().sum()

    loss().backward()
    with torch.no_grad():
        rule.power[1] += 1e-6
        above = loss()
        rule.power[1] -= 2e-6
        assert distance(rule.power.grad[1], (above - loss()) / 2e-6) < 1e-6


def test_a_list_gives_each_layer_its_rule():
    network = KroSBL(2, [Sharpened(), Sharpened()])
    network(*sparse_problem()).mean.abs().sum().backward()
    first, second = (parameter.grad for parameter in network.parameters())
    assert not first.allclose(second)
    with pytest.raises(KroSBLError, match="1 rules for 2 layers"):
        KroSBL(2, [Sharpened()])


def test_gradients_reach_a_tensor_that_a_function_holds():
    scale = torch.tensor(1.0, requires_grad=True)
    network = KroSBL(2, lambda posterior: [scale * g for g in svd_by_hand(posterior)])
    network(*sparse_problem()).mean.abs().sum().backward()
    assert scale.grad != 0


def test_a_rule_sees_the_whole_grid_and_cannot_undo_pruning():
    def lifted(posterior):
        assert posterior.mean.shape[1:] == (6, 4, 5)
        return [gamma + 1e-6 for gamma in svd_by_hand(posterior)]

    own, ours = (KroSBL(10, r, prune_relative=0.1)(*sparse_problem()) for r in (lifted, "svd"))
    assert (ours.gammas[0] == 0).any()
    assert (own.gammas[0] == 0).equal(ours.gammas[0] == 0)


@pytest.mark.filterwarnings("ignore::krosbl_torch.KroSBLWarning")
def test_an_own_rule_estimates_channels():
    link = simulate(2, seed=0)
    own, ours = (
        estimate_channel(link.Y, link.X, link.Theta, link.noise_var, KroSBL(3, rule, "matched"))
        for rule in (svd_by_hand, "svd")
    )
    assert distance(own.cascaded, ours.cascaded) < 1e-3


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda p: p.second_moment(), r"one γ for each axis, \[\(3, 6\).* gave \(3, 6, 4, 5\)"),
        (lambda p: None, "gave NoneType"),
        (lambda p: [g[0] for g in p.gammas], r"gave \[\(6,\)"),
        (lambda p: [-g for g in p.gammas], "negative γ for axis 0"),
        (lambda p: [g / 0 for g in p.gammas], "NaN or infinity"),
        (lambda p: [g * 1j for g in p.gammas], "complex"),
        (Sharpened, r"give Sharpened\(\)"),
    ],
)
def test_a_faulty_rule_is_named(rule, message):
    with pytest.raises(KroSBLError, match=message):
        KroSBL(2, rule)(*sparse_problem())


def test_a_dense_reading_of_a_huge_grid_is_refused():
    with pytest.raises(KroSBLError, match="coarser grid"):
        KroSBL(2, svd_by_hand)(*sparse_problem(1, (4, 3, 5), (4000, 4000, 4000)))
