"""Direct paths, combiners, bands and coded settings, for methods that know nothing of them."""

import math
import re
from contextlib import nullcontext

import numpy as np
import pytest
import torch

from krosbl_torch import KroSBL, KroSBLError, KroSBLWarning, estimate_channel, nmse, simulate
from krosbl_torch.core import devices
from krosbl_torch.core.streams import seeded
from krosbl_torch.estimation import pipeline
from krosbl_torch.estimation.methods import Method, find_method
from krosbl_torch.files.scenario import load_scenario
from krosbl_torch.physics import projections
from krosbl_torch.result import ChannelEstimate
from krosbl_torch.simulation.scenario import measurement_of
from tests.helpers import distance, nmse_db
from tests.warned import undiagnosed

pytestmark = pytest.mark.filterwarnings("error::krosbl_torch.KroSBLWarning")

SMALL = {"irs_shape": 8, "ms_shape": 2, "bs_shape": 6, "K_I": 14, "K_P": 3, "N": 8}
SMALL |= {"P_ms": 2, "P_bs": 1, "settings": "two-bit", "pilots": "dft"}
GRID = {"grid": 8, "layers": 20}


def small(count=3, snr_db=30, **keys):
    return simulate(count, snr_db, **SMALL | keys)


def normal(*shape):
    return torch.randn(shape, dtype=torch.complex128, generator=seeded(0, "test", *shape))


def own_ls(Y, X, Theta, noise_var):
    ends = (Y @ torch.linalg.pinv(X)[:, None]).mT.flatten(2)
    return ends.mT @ torch.linalg.pinv(Theta)


def test_the_projection_is_orthonormal_and_cancels_a_constant():
    mixtures = projections.null_space(torch.eye(5, dtype=torch.float64), -1)
    assert distance(mixtures @ mixtures.T, torch.eye(5) - torch.ones(5, 5).double() / 5) < 1e-14


@pytest.mark.parametrize("method", ["ls", "als", own_ls])
def test_a_direct_path_is_recovered_exactly(method):
    drawn = small(snr_db=math.inf, direct_db=30, angles="clustered")
    found = estimate_channel(*drawn[:4], method, direct=True)
    assert distance(found.cascaded, drawn.cascaded) < 1e-8
    assert distance(found.direct, drawn.direct) < 1e-8
    assert distance(found.channel(drawn.Theta[..., 2]) @ drawn.X, drawn.Y[:, 2]) < 1e-8


def test_with_no_direct_path_it_is_zero():
    assert estimate_channel(*small()[:4], "ls").direct.equal(torch.zeros(3, 6, 2).cdouble())


@pytest.mark.parametrize("method", ["svd", "fixed-point", "dsbl", "sbl", "omp", "unfolded"])
def test_grid_methods_take_a_direct_path_and_a_combiner(method):
    drawn = small(direct_db=20, rf_chains=5)
    options = {"omp": {"grid": 8, "atoms": 2}, "unfolded": {"grid": 8}}.get(method, GRID)
    found = estimate_channel(*drawn[:4], method, direct=True, combiner=drawn.combiner, **options)
    assert nmse_db(found.cascaded, drawn.cascaded).median() < -25
    assert distance(drawn.combiner @ found.direct, drawn.combiner @ drawn.direct) < 0.01


def test_the_oracle_takes_them_too():
    scenario = load_scenario(SMALL | {"angles": "continuous", "direct_db": 0, "rf_chains": 2})
    draw = scenario.draw(2, seeded(0, "test"))
    drawn, cosines = draw.at(math.inf), draw.channels.rays.cosines
    link = {"direct": True, "combiner": drawn.combiner}
    found = estimate_channel(*drawn[:4], "oracle", cosines=cosines, **link)
    assert distance(found.cascaded, drawn.cascaded) < 1e-9


def test_removing_the_mean_gives_what_the_projection_gives():
    Y, X, Theta, *_ = small(direct_db=10)
    projected = estimate_channel(Y, X, Theta, None, "fixed-point", direct=True, **GRID)
    plain = small()
    # The middle channel keeps its mean, so the batch mixes two ranks.
    Y, Theta = Y - Y.mean(1, keepdim=True), Theta - Theta.mean(2, keepdim=True)
    Y[1], Theta[1] = plain.Y[1], plain.Theta[1]
    found = estimate_channel(Y, X, Theta, None, "fixed-point", **GRID)
    alone = estimate_channel(Y[1], X[1], Theta[1], None, "fixed-point", **GRID)
    assert distance(found.cascaded[1], alone.cascaded) < 1e-9
    assert distance(found.cascaded[::2], projected.cascaded[::2]) < 0.01


def test_many_repeated_settings_all_count_unless_they_hold_no_noise():
    Theta = normal(1, 3, 20_000).repeat(1, 2, 1)  # a Gram matrix of the settings would take 6 GiB
    Y = (normal(2, 4, 6) @ Theta).mT.reshape(2, 1, -1, 2, 2)
    Y[0] += 0.01 * normal(7, 20_000, 2, 2)[6]
    assert projections.settings_rank(Y, Theta).tolist() == [20_000, 3]
    less_Y = projections.principal(Y[1:], Theta, 3)(Y[1:].flatten(3))
    assert less_Y.norm() == pytest.approx(Y[1].norm())


def test_only_settings_without_even_noise_are_dropped():
    Y, Theta = normal(3, 4, 2, 2), normal(3, 9, 4)
    Theta[1, :, 3] = Theta[1, :, 0]
    Y[2], Theta[2] = Y[2] - Y[2].mean(0), Theta[2] - Theta[2].mean(1, keepdim=True)
    assert projections.settings_rank(Y[:, None].cfloat(), Theta.cfloat()).tolist() == [4, 4, 3]
    project = projections.principal(Y[2:, None], Theta[2:], 3)
    less_Y = project(Y[2:, None].flatten(3)).view(1, 3, 2, 2)
    less_Theta = project(Theta[2:, None].mT)[:, 0].mT
    before, after = (
        torch.einsum("nkbp,nlk->bpl", y, theta.conj())
        for y, theta in ((Y[2:], Theta[2:]), (less_Y, less_Theta))
    )
    assert distance(after, before) < 1e-12


def test_only_what_a_combiner_hears_matters():
    Y, X, Theta, *_ = small(snr_db=10)
    W = normal(4, 6)
    # Chains that are mixed, repeated, dead or far weaker than the rest add and lose nothing.
    mixed = torch.cat([normal(5, 4) @ W, 0 * W[:1]])
    weak = W * torch.tensor([[1], [1e-9], [1], [1]])
    first, *others = (
        estimate_channel(w @ Y, X, Theta, None, "fixed-point", combiner=w, **GRID)
        for w in (W, mixed, weak)
    )
    for other in others:
        assert distance(other.cascaded, first.cascaded) < 1e-6
        assert distance(other.noise_var, first.noise_var) < 1e-6
    white, rows = projections.whiten(mixed @ torch.eye(6).cdouble(), mixed)
    assert distance(white @ white.mH, torch.eye(4)) < 1e-12
    assert distance(white, rows) < 1e-12


def test_gradients_pass_the_projection_and_the_combiner():
    def estimate(Y, Theta, W):
        found = undiagnosed(Y, normal(1, 1), Theta, 0.1, "ls", direct=True, combiner=W)
        return found.cascaded, found.direct

    inputs = [t.requires_grad_() for t in (normal(4, 2, 1), normal(2, 4), normal(2, 3))]
    assert torch.autograd.gradcheck(estimate, inputs, fast_mode=True)


def test_an_uneven_band_is_a_fourth_factor_and_gains_by_it():
    drawn = small(snr_db=0, subcarriers=12, bandwidth=20e6, direct_db=0)
    comb = [0, 1, 2, 4, 7, 8, 10, 11]
    Y, truth, (_, X, Theta, noise_var, _) = drawn.Y[:, comb], drawn.cascaded[:, comb], drawn
    options = {"method": "fixed-point", "direct": True} | GRID
    joint = estimate_channel(Y, X, Theta, noise_var, frequencies=drawn.frequencies[comb], **options)
    alone = estimate_channel(Y, X[:, None], Theta[:, None], noise_var[:, None], **options)
    assert len(joint.gammas) == 4
    assert nmse(joint.cascaded, truth).mean() < nmse(alone.cascaded, truth).mean() / 2


@pytest.mark.parametrize("method", ["svd", "unfolded", "als", own_ls])
def test_other_methods_say_that_they_take_each_subcarrier_alone(method):
    drawn = small(2, subcarriers=3, direct_db=0)
    options = {"svd": GRID, "unfolded": {"grid": 8}}.get(method, {}) | {"direct": True}
    with pytest.warns(KroSBLWarning, match="each subcarrier alone"):
        found = estimate_channel(*drawn[:4], method, frequencies=drawn.frequencies, **options)
    one = estimate_channel(drawn.Y[:, 2], *drawn[1:4], method, **options)
    assert distance(found.cascaded[:, 2], one.cascaded) < 1e-9
    assert distance(found.direct[:, 2], one.direct) < 1e-9
    assert distance(found.noise_var, drawn.noise_var) < 1e-12


def test_a_network_for_four_axes_takes_the_band():
    drawn, network = small(1, subcarriers=2), KroSBL(2, "svd", "matched", axes=4)
    found = estimate_channel(*drawn[:4], network, frequencies=drawn.frequencies, grid=8)
    assert [gamma.shape[1] for gamma in found.gammas] == [8, 8, 8, 4]


@pytest.mark.parametrize("method", ["ls", "omp", "fixed-point", "dsbl"])
@pytest.mark.parametrize("shape", [(), (2, 3), (0, 2)])
def test_batch_axes_of_a_band_in_numpy(method, shape, monkeypatch):
    drawn = small(1, subcarriers=4, direct_db=0, rf_chains=5)
    Y, X, Theta = (value[0].cfloat().numpy() for value in drawn[:3])
    link = {"frequencies": drawn.frequencies.numpy(), "combiner": drawn.combiner.numpy()}
    options = {"ls": {}, "omp": {"grid": 8, "atoms": 2}}.get(method, {"grid": 8, "layers": 2})
    monkeypatch.setattr(devices, "CPU_WORKING_SET", 10_000)
    Y = np.broadcast_to(Y, shape + Y.shape)
    found = undiagnosed(Y, X, Theta, None, method, direct=True, **link, **options)
    assert (found.cascaded.shape, found.cascaded.dtype) == ((*shape, 4, 12, 8), np.complex64)
    assert found.direct.shape == found.channel(Theta[:, 0]).shape == (*shape, 4, 6, 2)
    assert (found.noise_var.shape, found.best_setting().shape) == (shape, (*shape, 8))
    assert isinstance(found.frequencies, np.ndarray)


@pytest.mark.parametrize("learnable", [False, True])
def test_training_meets_what_estimating_does(learnable):
    scenario = load_scenario(SMALL | {"direct_db": 10, "rf_chains": 4, "subcarriers": 2})
    drawn = scenario.draw(2, seeded(0, "test")).at(20)
    network = KroSBL(3, "fixed-point", "matched", learnable=learnable)
    link = {"direct": True, "combiner": drawn.combiner, "frequencies": drawn.frequencies}
    expected = undiagnosed(*drawn[:4], network, grid=8, **link).cascaded
    method = find_method(network).bind(grid=8)
    pilots = method.accept(measurement_of(drawn, scenario, True))
    trained = pipeline.run_for_training(method, pilots, torch.complex128)
    assert distance(trained.cascaded, expected) < 1e-9
    with pytest.warns(KroSBLWarning, match="subcarrier alone") if learnable else nullcontext():
        (third,) = pipeline.run(method.at_depths([3]), pilots, torch.complex128)._layers
    assert distance(third, expected) < 1e-9


def test_chunks_keep_groups_of_users_whole_and_shrink_with_the_band(monkeypatch):
    scenario, sizes = load_scenario(SMALL | {"users": 3, "subcarriers": 5}), []
    pilots = measurement_of(scenario.draw(12, seeded(0, "test")).at(20), scenario, True)

    def method(chunk):
        sizes.append((len(chunk), chunk.users))
        channels = chunk.Y.new_ones(len(chunk), *chunk.channel_shape)
        return ChannelEstimate(channels, chunk.noise_var, 0 * chunk.noise_var)

    monkeypatch.setattr(devices, "CPU_WORKING_SET", 4 * 5 * 12 * 8 * 16)
    for row in (Method(method, handles_full_model=True), Method(method, band=True)):
        found = pipeline.run(row, row.accept(pilots), torch.complex128)
        assert found.noise_var.equal(pilots.noise_var)
    assert sizes == [(3, 3)] * 4 + [(4, 1)] * 3


@pytest.mark.parametrize(
    ("theta_as", "code", "meaning"),
    [
        ("bits", [False, True], [1, -1]),
        ("states", [0, 1, 2, 3], [1, 1j, -1, -1j]),
        ("states", [1, 2, 3, 4], [1, 1j, -1, -1j]),
        ("degrees", [0j, 90, -90], [1, 1j, -1j]),
        ("radians", [0, math.pi], [1, -1]),
        ("coefficients", [0, 1], [0, 1]),
    ],
)
def test_coded_settings(theta_as, code, meaning):
    Y, X, *_ = small(1)
    states = np.random.default_rng(0).integers(len(code), size=(8, 14))
    found = undiagnosed(Y, X, np.array(code)[states], None, "ls", theta_as=theta_as)
    expected = undiagnosed(Y, X, np.array(meaning)[states], None, "ls")
    assert distance(found.cascaded, expected.cascaded) < 1e-9


def test_a_code_given_to_channel_is_pointed_out():
    bits = np.random.default_rng(0).integers(2, size=(8, 14))
    found = undiagnosed(*small(1)[:2], bits, None, "ls", theta_as="bits")
    with pytest.warns(KroSBLWarning, match="takes reflection coefficients"):
        found.channel(bits[:, 0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"combiner": np.ones((4, 6))}, "R = 4, but Y (..., K_I, R, K_P) has 6"),
        ({"combiner": np.ones((3, 6, 6))}, "one matrix"),
        ({"combiner": np.zeros((6, 6))}, "all zero"),
        ({"combiner": np.full((6, 6), np.nan)}, "combiner holds NaN"),
        ({"combiner": np.eye(6), "method": own_ls}, "cannot be told of a combiner"),
        ({"frequencies": [28e9, 29e9]}, "F = 2, but Y (..., F, K_I, B, K_P) has 3"),
        ({"frequencies": [-1e6, 0, 1e6]}, "with the carrier added"),
        ({"frequencies": [1e9, 1e9, 2e9]}, "twice"),
        ({"frequencies": 28e9}, "F real numbers"),
        ({"direct": "yes"}, "direct must be True, False or None"),
        ({"direct": np.ones((6, 2))}, "direct must be True, False or None"),
        ({"direct": True, "Y": np.ones((1, 6, 3)), "Theta": np.ones((8, 1))}, "at least 2"),
        ({"near_field": True}, "only plane waves"),
        ({"shared_link": True}, "each user alone"),
        ({"shared_link": True, "Y": np.ones((14, 6, 3))}, "a batch axis"),
        ({"theta_as": "bit"}, "Did you mean 'bits'"),
        ({"theta_as": "degrees"}, "needs a real Theta"),
        ({"theta_as": "bits", "Theta": np.full((8, 14), 2)}, "only 0 and 1"),
        ({"theta_as": "states", "Theta": np.full((8, 14), 0.5)}, "whole numbers"),
        ({"method": "als", "Theta": np.eye(40, 14)}, "K_I of at least 24"),
    ],
)
def test_bad_links_are_named(change, message):
    Y, X, Theta, *_ = small()
    with pytest.raises(KroSBLError, match=re.escape(message)):
        estimate_channel(**{"Y": Y, "X": X[0], "Theta": Theta[0], "method": "ls"} | change)


def rayleigh(K_I, noise_var):
    H_bs, H_ms, X, Theta = normal(6, 5, 12), normal(6, 12, 4), normal(4, 6), normal(12, K_I).sgn()
    Y = torch.einsum("nbl,lk,nlm,mp->nkbp", H_bs, Theta, H_ms, X)
    truth = torch.einsum("nbl,nlm->nmbl", H_bs, H_ms).flatten(1, 2)
    return Y + noise_var**0.5 * normal(*Y.shape), X, Theta, truth


def test_als_needs_fewer_settings_than_elements():
    *pilots, truth = rayleigh(9, 0)
    found = estimate_channel(*pilots, 0, "als", layers=400, tol=1e-7)
    assert nmse_db(found.cascaded, truth).median() < -80


def test_als_keeps_only_the_noise_of_its_unknowns_and_ls_knows_its_own():
    *pilots, truth = rayleigh(48, 0.1)
    als, ls = (undiagnosed(*pilots, None, method) for method in ("als", "ls"))
    errors = [nmse(found.cascaded, truth).mean().item() for found in (als, ls)]
    assert errors[0] < 1.1 * errors[1] * (5 + 4 - 1) / (5 * 4)
    assert als.noise_var.mean().item() == pytest.approx(0.1, rel=0.1)
    assert ls.predicted_nmse.mean().item() == pytest.approx(errors[1], rel=0.2)
    alone = undiagnosed(pilots[0][3], *pilots[1:], None, "als")
    assert distance(alone.cascaded, als.cascaded[3]) < 1e-9
