"""Batches, precision, devices and bad input."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from krosbl_torch import KroSBL, KroSBLError, KroSBLLayer
from krosbl_torch.sbl.layer import LEARNABLE
from tests.helpers import RULES, distance, sparse_problem


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("rule", RULES)
def test_a_batch_gives_what_its_members_give_alone(rule, known):
    y, factors, noise_var = sparse_problem(6)
    network = KroSBL(60, rule, "matched", 1e-4, 1e-2, 1e-3)
    together = network(y, factors, noise_var if known else None)
    assert together.iterations.unique().numel() > 1
    assert (together.gammas[0] == 0).any()
    for i in range(len(y)):
        alone = network(y[i], [f[i] for f in factors], noise_var[i] if known else None)
        assert alone.iterations == together.iterations[i]
        assert distance(alone.mean, together.mean[i]) < 1e-9
        assert distance(alone.noise_var, together.noise_var[i]) < 1e-9


def test_batch_axes_broadcast():
    y, factors, noise_var = sparse_problem(3)
    out = KroSBL(3)(y[:2, None], [factors[0], factors[1][0], factors[2][:1]], noise_var)
    alone = KroSBL(3)(y[1], [factors[0][2], factors[1][0], factors[2][0]], noise_var[2])
    assert out.mean.shape == (2, 3, 6, 4, 5)
    assert distance(out.mean[1, 2], alone.mean) < 1e-12


def test_layers_work_in_a_loop_of_the_users_own():
    problem, network = sparse_problem(), KroSBL(3)
    state = network.start(*problem)
    for _ in range(3):
        state = KroSBLLayer("svd")(state)
    assert distance(state.mean(), network(*problem).mean) < 1e-12


@given(st.sampled_from(RULES), st.integers(-14, 12), st.integers(-4, 4), st.booleans())
def test_the_matched_start_ignores_scale(rule, y_decades, factor_decades, single):
    y, factors, noise_var = sparse_problem()
    network, a, b = KroSBL(6, rule, "matched"), 10.0**y_decades, 10.0**factor_decades
    dtype = torch.complex64 if single else torch.complex128
    out = network((a * y).to(dtype), [b * factors[0], *factors[1:]], a * a * noise_var)
    assert out.mean.dtype == dtype
    error = distance(out.mean.cdouble() * b / a, network(y, factors, noise_var).mean)
    assert error < (5e-3 if single else 1e-8)


@pytest.mark.parametrize("rule", RULES)
def test_unknown_noise_is_estimated(rule):
    y, factors, noise_var = sparse_problem(4, (8, 6, 10), (10, 6, 10))
    ratio = KroSBL(60, rule, "matched")(y, factors, None).noise_var / noise_var
    assert ratio.log10().abs().max() < 0.1


@pytest.mark.parametrize("rule", RULES)
def test_tensors_are_made_on_the_inputs_device(rule):
    y, factors, _ = sparse_problem()
    classical = KroSBL(20, rule, "matched", 1e-4, 1e-2, 1e-2, readout="rank-one")
    for network in (classical, KroSBL(2, rule, learnable=LEARNABLE)):
        expected = network(y, factors, 0.01).mean
        with torch.device("meta"):  # a tensor made with no device would now hold no data
            assert network(y, factors, 0.01).mean.equal(expected)


def test_fine_grids_are_cheap_for_one_rule_and_refused_by_the_others():
    problem = sparse_problem(1, (4, 3, 5), (4000, 4000, 4000))
    assert KroSBL(2, "fixed-point")(*problem).gammas[0].isfinite().all()
    with pytest.raises(KroSBLError, match="fixed-point"):
        KroSBL(2, "svd")(*problem)


def test_bad_input_is_named():
    y, factors, noise_var = sparse_problem()
    spoiled = y.clone()
    spoiled[2, 0, 0, 0] = torch.nan
    for arguments, message in [
        ((y[:, :2], factors, noise_var), r"factors\[0\] has 4 rows.* size 2"),
        ((y[:2], factors, noise_var), r"y has \(2,\).*factors\[0\] has \(3,\)"),
        ((spoiled, factors, noise_var), "y holds NaN or infinity at batch index 2"),
        ((y, [factors[0], factors[1] / 0, factors[2]], noise_var), r"factors\[1\] holds NaN"),
        ((y, factors, -1.0), "noise_var is negative"),
        ((y, factors, torch.inf), "noise_var holds NaN or infinity"),
        ((y, [], 1.0), "factors must be"),
    ]:
        with pytest.raises(KroSBLError, match=message):
            KroSBL(1)(*arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rule": "fixed_point"}, "Did you mean 'fixed-point'"),
        ({"layers": 0}, "layers must be"),
        ({"tol": -1}, "tol must be"),
        ({"learnable": ["dampng"]}, "Did you mean 'damping'"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(KroSBLError, match=message):
        KroSBL(**arguments)


def test_each_factor_may_have_its_own_threshold():
    problem = sparse_problem()
    gammas = KroSBL(3, prune_relative=[0, 1, 0])(*problem).gammas
    assert [gamma.count_nonzero(1).tolist() for gamma in gammas] == [[6] * 3, [1] * 3, [5] * 3]
    with pytest.raises(KroSBLError, match="2 values for 3 factors"):
        KroSBL(3, prune_relative=[0, 1])(*problem)


def test_no_threshold_prunes_a_factors_largest_entry():
    gammas = KroSBL(2, prune_absolute=1e9)(*sparse_problem()).gammas
    assert all((gamma.count_nonzero(1) >= 1).all() for gamma in gammas)


@pytest.mark.parametrize(
    ("given", "used"),
    [(torch.int32, torch.float64), (torch.float16, torch.float32), (torch.float64, torch.float64)],
)
def test_precision_follows_y(given, used):
    assert KroSBL(1)(torch.ones(2, dtype=given), [torch.eye(2)], 0.1).mean.dtype == used
