"""Learnable networks and their gradients."""

import math

import pytest
import torch
from torch.func import functional_call

from krosbl_torch import KroSBL, KroSBLError, Posterior
from krosbl_torch.sbl import damping
from krosbl_torch.sbl.layer import LEARNABLE
from tests.helpers import RULES, distance, perturb, sparse_problem


@pytest.mark.parametrize("learnable", [True, *LEARNABLE, LEARNABLE])
@pytest.mark.parametrize("rule", RULES)
def test_an_untrained_network_is_its_classical_twin(rule, learnable):
    problem = sparse_problem()
    network = KroSBL(8, rule, learnable=learnable)
    twin = KroSBL(8, rule)(*problem).mean
    assert distance(network(*problem).mean, twin) < 1e-9
    assert distance(perturb(network)(*problem).mean, twin) > 1e-5


def test_tied_layers_share_their_parameters():
    sizes = [sum(p.numel() for p in KroSBL(5, learnable=True, tied=t).parameters()) for t in (0, 1)]
    assert sizes == [15, 3]


def test_pairs_match_a_dense_search():
    y, (factor,), noise_var = sparse_problem(1, (5,), (7,))
    alone, together = damping.unexplained(KroSBL().start(y, [factor], noise_var), 0)
    covariance = factor[0] @ factor[0].mH + noise_var * torch.eye(5)
    whiten = torch.linalg.cholesky(covariance).inverse()

    def left(*points):
        columns, data = whiten @ factor[0][:, points], whiten @ y[0]
        return ((data - columns @ columns.pinverse() @ data).norm() / data.norm()).item() ** 2

    assert distance(alone[0], [left(n) for n in range(7)]) < 1e-6
    assert distance(together[0], [min(left(n, m) for m in range(7)) for n in range(7)]) < 1e-5


def test_hand_worked_damping():
    old, proposed = torch.tensor([[1.0, 1.0]]), torch.tensor([[3.0, 4.0]])
    expected = 5 * torch.tensor([[9.0, 16.0]]) / math.hypot(9, 16)
    assert distance(damping.damp(old, proposed, torch.tensor(2.0)), expected) < 1e-6


@pytest.mark.parametrize("readout", ["mean", "rank-one"])
@pytest.mark.parametrize("rule", RULES)
def test_gradcheck_where_all_eigenvalues_are_equal(rule, readout):
    y, factors, noise_var = sparse_problem(1, (3, 2, 3), (4, 3, 3))
    factors[2] = torch.fft.fft(torch.eye(3, dtype=y.dtype), norm="ortho")[None]
    network = KroSBL(2, rule, learnable=["damping", "noise"], readout=readout).double()
    names, values = zip(*network.named_parameters(), strict=True)

    def run(y, noise_var, *rest):
        weights = dict(zip(names, rest[3:], strict=True))
        out = functional_call(network, weights, (y, rest[:3], noise_var))
        return torch.stack([out.mean.real, out.mean.imag, out.variance])  # one output is quicker

    inputs = [t.detach().requires_grad_() for t in (y, noise_var + 0.05, *factors, *values)]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("rule", ["svd", "fixed-point"])
def test_gradcheck_with_every_part_and_unknown_noise(rule):
    y, factors, _ = sparse_problem(1, (3, 2, 3), (4, 3, 3))
    parts = set(LEARNABLE) - {"pairs"}  # whose search passes no gradient
    network = perturb(KroSBL(2, rule, "matched", learnable=parts).double())
    inputs = [t.requires_grad_() for t in (y, *factors)]
    assert torch.autograd.gradcheck(
        lambda y, *f: torch.view_as_real(network(y, f).mean), inputs, fast_mode=True
    )


def test_gradients_pass_pruning_and_stopping():
    y, factors, noise_var = sparse_problem(2)
    network = KroSBL(12, "svd", "matched", 0.0, 0.05, 1e-2)
    assert network(y, factors, noise_var).iterations.min() < 12
    assert torch.autograd.gradcheck(
        lambda v: torch.view_as_real(network(y, factors, v).mean.sum((1, 2, 3))),
        noise_var.requires_grad_(),
        eps=1e-8,
    )


def test_a_learnable_network_says_how_many_factors_it_wants():
    problem = sparse_problem(2, (4, 3), (5, 4))
    with pytest.raises(KroSBLError, match="axes=2"):
        KroSBL(2, learnable=True)(*problem)
    assert KroSBL(2, learnable=True, axes=2)(*problem).mean.requires_grad


def test_hand_worked_coupling():
    # With β = 1, the means over three neighbours are (2, 2, 1, 2), and their reciprocals' means
    # are (1/2, 2/3, 2/3, 2/3).
    coupled = damping.couple(torch.tensor([[4.0, 1.0, 1.0, 1.0]]), 1.0)
    assert distance(coupled, [[2.0, 1.5, 1.5, 1.5]]) < 1e-6


def test_the_output_has_a_noise_scale_of_its_own():
    y, factors, noise_var = sparse_problem()
    network = KroSBL(2, learnable="noise").double()
    network.log_noise_scale.data.fill_(math.log(30))
    out = network(y, factors, noise_var)
    problem = network.start(y, factors, noise_var).problem
    assert distance(out.mean, Posterior(problem, out.gammas, 30 * noise_var).mean) < 1e-12
    assert out.noise_var.equal(noise_var)
