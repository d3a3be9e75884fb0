"""`auto` and `nomp` on channels as they really are."""

import math

import numpy as np
import pytest
import torch

from krosbl_torch import KroSBLWarning, estimate_channel, nmse, simulate
from krosbl_torch.evaluation import compare
from tests.helpers import distance, nmse_db
from tests.warned import undiagnosed

pytestmark = pytest.mark.filterwarnings("error")


def channel_of(paths, shapes, spacing=0.5):
    """The documented sum over paths (gains, irs, ms, bs): (M·B, L)."""
    gains, *cosines = map(np.asarray, paths)
    irs, ms, bs = (
        np.exp(sign * 2j * np.pi * spacing * np.array(list(np.ndindex(shape))) @ u.T)
        for shape, sign, u in zip(shapes, (1, -1, 1), cosines, strict=True)
    )
    return torch.tensor(np.einsum("p,lp,mp,bp->mbl", gains, irs, ms, bs)).flatten(0, 1)


def hear(cascaded, X, Theta, snr_db):
    clean = torch.einsum("mbl,lk,mp->kbp", cascaded.unflatten(0, (len(X), -1)), Theta, X)
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=torch.Generator().manual_seed(0))
    return clean + noise * clean.abs().square().mean().sqrt() * 10 ** (-snr_db / 20)


def test_auto_beats_nomp_and_the_layers_and_knows_its_error():
    *pilots, noise_var, truth = simulate(15, 20, K_I=24, angles="continuous")
    auto, nomp, layers = (
        estimate_channel(*pilots, None, m) for m in ("auto", "nomp", "fixed-point")
    )
    errors = [nmse_db(found.cascaded, truth).median() for found in (auto, nomp, layers)]
    assert errors[0] < min(-42, *errors[1:])
    assert errors[1] < -37
    assert errors[2] < -30
    assert (auto.noise_var / noise_var).log10().abs().max() < 0.1
    assert (auto.predicted_nmse / nmse(auto.cascaded, truth)).log10().abs().median() < 0.2


def test_paths_that_no_two_links_give_are_found_by_nomp_and_admitted_by_auto():
    true = [2, 1j, -0.5], [[0.31], [-0.62], [0.05]], [[-0.4], [0.2], [0.7]], [[0.1], [0.8], [-0.55]]
    _, X, Theta, *_ = (value[0] for value in simulate(K_I=16, irs_shape=32))
    cascaded = channel_of(true, (32, 6, 8))
    Y = hear(cascaded, X, Theta, 40)
    with pytest.warns(KroSBLWarning):
        estimate_channel(Y, X, Theta)
    found = estimate_channel(Y, X, Theta, method="nomp")
    assert found.paths.number == 3
    for ours, theirs in zip(found.paths[1:], true, strict=True):
        assert distance(ours, theirs) < 0.01
    assert nmse_db(found.cascaded, cascaded) < -55


def test_two_rich_links_beat_a_free_list():
    random = np.random.default_rng(1)

    def rich(rows, columns):
        a, b = (
            np.exp(1j * np.outer(np.arange(n), random.uniform(-3, 3, 4))) for n in (rows, columns)
        )
        return torch.tensor(a * 0.6 ** np.arange(4) @ b.T)

    cascaded = torch.einsum("bl,lm->mbl", rich(16, 48), rich(48, 6)).flatten(0, 1)
    _, X, Theta, *_ = (value[0] for value in simulate(K_I=24, irs_shape=48))
    Y = hear(cascaded, X, Theta, 20)
    auto, nomp = (estimate_channel(Y, X, Theta, method=m).cascaded for m in ("auto", "nomp"))
    assert nmse_db(auto, cascaded) < min(-36, nmse_db(nomp, cascaded) - 2)


@pytest.mark.usefixtures("in_double")
@pytest.mark.parametrize(
    ("shapes", "spacing"),
    [
        (((8, 6), 4, (3, 4)), 0.5),
        ((40, (2, 2), 8), 0.25),
        ((40, 4, 8), 0.7),
        ((40, 1, 16), 0.5),
        ((40, 6, 1), 0.5),
        ((40, 1, 1), 0.5),
    ],
)
def test_arrays_of_any_shape_and_spacing(shapes, spacing):
    geometry = dict(
        zip(("irs_shape", "ms_shape", "bs_shape"), shapes, strict=True), spacing=spacing
    )
    *pilots, _, truth = simulate(3, 30, K_I=24, angles="continuous", **geometry)
    found = estimate_channel(*pilots, **geometry)
    assert nmse_db(found.cascaded, truth).max() < -38
    paths = [field[0] for field in found.paths[1:]]
    assert distance(channel_of(paths, shapes, spacing), found.cascaded[0]) < 1e-9


@pytest.mark.parametrize("kind", ["two-bit", "dft", "switched off"])
def test_any_surface_settings(kind):
    _, X, Theta, _, truth = (v[0] for v in simulate(K_I=20, irs_shape=32, angles="continuous"))
    uniform = torch.rand(Theta.shape, generator=torch.Generator().manual_seed(1))
    Theta = {
        "two-bit": 1j ** (4 * uniform).floor(),
        "dft": torch.fft.fft(torch.eye(32)),
        "switched off": Theta * (uniform > 0.5),
    }[kind].to(X.dtype)
    assert nmse_db(estimate_channel(hear(truth, X, Theta, 20), X, Theta).cascaded, truth) < -35


def test_too_few_settings_are_admitted():
    *pilots, _, truth = simulate(8, 20, K_I=4, angles="continuous")
    found = undiagnosed(*pilots)  # test_diagnosis.py has the warning that such a forecast earns
    failed = nmse(found.cascaded, truth) > 0.3
    assert failed.sum() >= 6
    assert found.predicted_nmse[failed].min() > 0.1


def test_lost_channels_cost_little_more_than_answering_zero():
    keys = {"angles": "clustered", "irs_shape": (16, 16), "ms_shape": 4, "K_P": 4, "K_I": 6}
    *pilots, _, truth = simulate(16, 10, **keys)
    found = undiagnosed(*pilots, irs_shape=(16, 16))
    lost = found.predicted_nmse > 0.4
    assert lost.sum() >= 6
    assert nmse(found.cascaded, truth)[lost].mean() < 1.2


def test_the_layers_alone_admit_a_wrong_start():
    *pilots, _, truth = simulate(24, 20, K_I=8, angles="continuous")
    with pytest.warns(KroSBLWarning):
        found = estimate_channel(*pilots, method="unfolded-paths")
    failed = nmse(found.cascaded, truth) > 0.3
    assert failed.sum() >= 12
    assert (found.predicted_nmse[failed] > 0.1).double().mean() > 0.85


def test_noiseless_pilots_with_the_noise_withheld():
    *pilots, _, truth = simulate(3, math.inf, K_I=16, irs_shape=64, angles="continuous")
    assert nmse_db(estimate_channel(*pilots).cascaded, truth).max() < -200


def test_ray_traced_channels(factory):
    data = {"path": factory, "K_I": 32}
    (result,) = compare(["auto"], data=data, snr_db=20, channels=5, known_noise=False)
    assert result.summary("nmse", "median").value < -32
