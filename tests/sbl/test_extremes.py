"""No noise at all, more noise than signal, and no data."""

import math

import pytest
import torch

from krosbl_torch import KroSBL, KroSBLError, estimate_channel, simulate
from tests.helpers import distance, nmse_db, sparse_problem


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64], ids=["64", "32"])
@pytest.mark.parametrize(
    ("method", "K_I"), [("am", 10), ("svd", 10), ("sweep", 10), ("unfolded-am", 24)]
)
def test_no_channel_stalls_without_noise(method, K_I, dtype):
    Y, X, Theta, _, truth = simulate(16, math.inf, seed=5, K_I=K_I, irs_shape=36)
    found = estimate_channel(Y.to(dtype), X, Theta, 0, method)
    assert nmse_db(found.cascaded, truth).max() < -70


def test_pruning_spares_a_weak_entry_only_where_there_is_no_noise():
    factor = sparse_problem(1, (6,), (9,))[1][0][0]
    y = factor[:, 0] + 0.03 * factor[:, 1]
    gamma = KroSBL(40, prune_relative=0.01)(y, [factor], torch.tensor([0, 1e-5])).gammas[0]
    assert (gamma > 0).tolist() == [[True, True] + [False] * 7, [True] + [False] * 8]


@pytest.mark.parametrize("known", [True, False])
def test_a_cautious_fine_grid_beats_answering_zero_at_minus_10_db(known):
    sizes = {"irs_shape": 128, "ms_shape": 4, "K_P": 4, "K_I": 24}
    Y, X, Theta, noise_var, truth = simulate(3, -10, seed=2, angles="continuous", **sizes)
    network = KroSBL(40, "fixed-point", "matched", cautious=True)
    found = estimate_channel(Y, X, Theta, noise_var if known else None, network, grid="fine")
    assert nmse_db(found.cascaded, truth).max() < -1
    assert (found.noise_var / noise_var).log10().abs().max() < 0.05


def test_caution_changes_nothing_where_the_signal_is_stronger():
    problem = sparse_problem(3, (8, 6, 10), (10, 6, 10))
    problem = (30 * problem[0], problem[1], 9 * problem[2])
    plain, cautious = (KroSBL(5, "fixed-point", cautious=c)(*problem) for c in (False, True))
    assert distance(cautious.mean, plain.mean) == 0


def test_overflow_is_named():
    y, factors, noise_var = sparse_problem(dtype=torch.complex64)
    with pytest.raises(KroSBLError, match="left the range"):
        KroSBL(4)(1e25 * y, factors, noise_var)


def test_an_empty_batch_takes_no_layer():
    y, factors, noise_var = sparse_problem(1)
    problem = y[:0], [factor[0] for factor in factors], noise_var[:0]
    assert KroSBL(2)(*problem).mean.shape == (0, 6, 4, 5)
    assert not list(KroSBL(2).iterates(*problem))
