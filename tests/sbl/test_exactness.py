"""The solver against the authors' program and against dense algebra."""

import numpy as np
import pytest
import torch

from benchmarks import baselines
from krosbl_torch import KroSBL, KroSBLLayer
from krosbl_torch.sbl import posterior, rules
from tests.helpers import RULES, distance, kron_all, sparse_problem

SHAPES = [((5,), (8,)), ((4, 3), (6, 2)), ((4, 3, 5), (6, 4, 5)), ((2, 3, 2, 3), (3, 3, 4, 2))]


def dense_posterior(y, factors, gammas, noise_var):
    """Return the mean, the variance and the log likelihood, from the textbook formulas."""
    Phi, gamma, y = kron_all(factors), kron_all(gammas), y.flatten()
    C = noise_var * torch.eye(len(y), dtype=y.dtype) + (Phi * gamma) @ Phi.mH
    gain = gamma[:, None] * Phi.mH @ C.inverse()
    likelihood = -C.slogdet().logabsdet - (y.conj() @ C.inverse() @ y).real
    return gain @ y, gamma - gamma * (gain @ Phi).diagonal().real, float(likelihood)


def first(tensors):
    return [tensor[0] for tensor in tensors]


@pytest.mark.parametrize("layers", [1, 5, 40])
@pytest.mark.parametrize("rule", ["svd", "am", "sweep"])
def test_the_reference_vectors(reference, rule, layers):
    relative = 1e-2 if rule != "svd" else 1e-3 if layers == 40 else 0.0
    network = KroSBL(layers, rule, prune_absolute=1e-4, prune_relative=relative)
    factors = [reference[f"Phi{j}"] for j in (1, 2, 3)]
    out = network(reference["Y"].swapaxes(1, 2), factors, reference["noise_var"])
    assert distance(out.mean, reference[f"{rule}{layers}_mean"]) < 1e-9
    assert distance(kron_all(out.gammas), reference[f"{rule}{layers}_gamma"].ravel()) < 1e-9


@pytest.mark.parametrize("rule", RULES)
def test_classical_networks_have_no_parameters(rule):
    assert not list(KroSBL(3, rule, readout="rank-one").parameters())


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("init", ["ones", "matched"])
@pytest.mark.parametrize(("rows", "columns"), SHAPES)
def test_the_posterior(rows, columns, init, dtype):
    y, factors, noise_var = sparse_problem(2, rows, columns, dtype)
    out = KroSBL(3, init=init)(y, factors, noise_var)
    mean, variance, _ = dense_posterior(y[0], first(factors), first(out.gammas), noise_var[0])
    assert out.mean.dtype == dtype
    assert distance(out.mean[0].flatten(), mean) < 1e-9
    assert distance(out.variance[0].flatten(), variance) < 1e-9


@pytest.mark.parametrize("settings", [(0.0, 0.0, 0.0), (1e-4, 1e-2, 1e-3)])
@pytest.mark.parametrize("rule", ["svd", "am", "sweep"])
def test_a_whole_run(rule, settings, monkeypatch):
    monkeypatch.setattr(
        rules, "_MIN_REMOVED_ENTRIES", 2 * 6 * 4 * 5
    )  # so that some of `am`'s passes shrink
    y, factors, noise_var = sparse_problem(5)
    out = KroSBL(30, rule, "ones", *settings)(y, factors, noise_var)
    for i in range(len(y)):
        problem = y[i].numpy(), [f[i].numpy() for f in factors], float(noise_var[i])
        mean, taken = baselines.krosbl(baselines.dense, *problem, rule, 30, *settings)
        assert out.iterations[i] == taken
        assert distance(out.mean[i], mean) < 1e-9


def test_am_never_lowers_the_marginal_likelihood():
    y, factors, noise_var = sparse_problem(1)
    likelihoods = [
        dense_posterior(y[0], first(factors), first(out.gammas), noise_var[0])[2]
        for out in KroSBL(40, "am").iterates(y, factors, noise_var)
    ]
    assert np.diff(likelihoods).min() > -1e-9
    assert likelihoods[-1] > likelihoods[0] + 1


def test_the_fixed_point_rule_ends_where_the_likelihood_is_flat():
    y, factors, noise_var = sparse_problem(1)
    out = KroSBL(400, "fixed-point", "matched")(y, factors, None)
    state = [*first(out.gammas), out.noise_var[0]]

    def likelihood(which, index, change):
        moved = [value.clone() for value in state]
        moved[which].view(-1)[index] *= 1 + change
        return dense_posterior(y[0], first(factors), moved[:-1], moved[-1])[2]

    for which, value in enumerate(state):
        for index in range(value.numel()):
            assert abs(likelihood(which, index, 1e-4) - likelihood(which, index, -1e-4)) < 1e-6
    assert 0.5 < out.noise_var[0] / noise_var[0] < 2


def test_the_matched_start_is_ones_at_the_power_of_y():
    y, factors, noise_var = sparse_problem(1)
    scale = (y.norm() / np.prod([float(factor.norm()) for factor in factors])).item()
    matched = KroSBL(4, init="matched")(y, factors, noise_var)
    ones = KroSBL(4, init="ones")(y / scale, factors, noise_var / scale**2)
    assert distance(matched.mean, scale * ones.mean) < 1e-10


def test_the_rank_one_readout_is_the_best_fit_after_the_factors():
    y, factors, noise_var = sparse_problem(1, (6, 5), (8, 7))
    plain, tied = (
        KroSBL(4, readout=r)(y, factors, noise_var).mean[0] for r in ("mean", "rank-one")
    )
    A, B = first(factors)
    U, values, Vh = torch.linalg.svd(A @ plain @ B.T)
    assert torch.linalg.matrix_rank(tied) == 1
    assert distance(A @ tied @ B.T, values[0] * U[:, :1] @ Vh[:1]) < 1e-9


def test_what_a_rule_may_read_matches_dense_algebra(monkeypatch):
    monkeypatch.setattr(posterior, "_BLOCK", 2 * 6 * 4)  # three problems take two blocks
    y, factors, noise_var = sparse_problem(3, (4, 3), (6, 4))
    state = KroSBLLayer()(KroSBL().start(y, factors, noise_var))
    (A, B), (a, b) = ([tensor[2] for tensor in group] for group in (factors, state.gammas))
    mean, variance, _ = dense_posterior(y[2], [A, B], [a, b], noise_var[2])
    assert distance(state.second_moment()[2].flatten(), variance + mean.abs() ** 2) < 1e-9

    gamma = torch.outer(a, b)
    q, s = mean.view(6, 4) / gamma, (gamma - variance.view(6, 4)) / gamma**2
    assert distance(state.observed_power(0)[2], q.abs().square() @ b) < 1e-9
    assert distance(state.expected_power(1)[2], a @ s) < 1e-9

    # Each mode of the second axis, of power p, poses a problem in the first axis alone.
    powers, C = torch.linalg.eigvalsh((B * b) @ B.mH), (A * a) @ A.mH
    shares = [
        a * p * (A.mH @ (noise_var[2] * torch.eye(4) + p * C).inverse() @ A).diagonal().real
        for p in powers
    ]
    assert distance(state.determination(0)[2], powers @ torch.stack(shares) / powers.sum()) < 1e-6
