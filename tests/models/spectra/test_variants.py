"""A researcher's own M-step, parts left out, a loss on the rate, and very large arrays."""

import pytest
import torch

from krosbl_torch import (
    ChannelEstimate,
    KroSBLError,
    SpectrumNetwork,
    estimate_channel,
    load_model,
    save_model,
    simulate,
)
from krosbl_torch.models.spectra import view
from krosbl_torch.models.spectra.layer import fixed_point
from tests.helpers import distance

PILOTS = simulate(1, 20, angles="rich", irs_shape=8, ms_shape=2, bs_shape=3, K_I=6)[:4]


class Damped(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.power = torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, state):
        return state.gamma * (state.q / state.s) ** self.power


@pytest.mark.usefixtures("in_double")
def test_an_own_rule_is_used_trained_and_stored(tmp_path):
    classical, network = SpectrumNetwork(3)(*PILOTS), SpectrumNetwork(3, "noise", Damped())
    assert distance(SpectrumNetwork(3, rule=fixed_point)(*PILOTS), classical) < 1e-5
    (found := network(*PILOTS)).abs().sum().backward()
    assert network.rule.power.grad != 0
    assert distance(found, classical) > 1e-3
    save_model(network, tmp_path / "own.ckpt")
    assert distance(load_model(tmp_path / "own.ckpt", own=Damped)(*PILOTS), found) < 1e-6


@pytest.mark.parametrize("rule", [lambda state: -state.q, lambda state: state.q[0], Damped, "svd"])
def test_a_bad_rule_is_named(rule):
    with pytest.raises(KroSBLError, match="rule"):
        SpectrumNetwork(2, rule=rule)(*PILOTS)


def test_the_learnable_parts_share_out_the_weights():
    parts = [set(SpectrumNetwork(2, p).state_dict()) for p in ("damping", ["noise"], "forecast")]
    assert sorted(name for part in parts for name in part) == sorted(
        SpectrumNetwork(2, True).state_dict()
    )
    assert all(parts)
    with pytest.raises(KroSBLError, match="Did you mean 'noise'"):
        SpectrumNetwork(2, "nois")


@pytest.mark.parametrize("direct", [0, 1])
def test_the_best_setting_has_the_gradient_of_finite_differences(direct, monkeypatch):
    monkeypatch.setattr("krosbl_torch.physics.beamforming.ITERATIONS", 500)  # to the very top
    generator = torch.Generator().manual_seed(0)
    C, move, weights = torch.randn(3, 2, 5, dtype=torch.complex128, generator=generator)

    def loss(step, bits=None):
        d = direct * torch.ones(2, 1, dtype=C.dtype)
        estimate = ChannelEstimate((C + 2) + step * move, None, bs_antennas=2, direct=d)
        return (estimate.best_setting(bits) @ weights[0]).real

    step = torch.zeros((), requires_grad=True)
    slope = float(loss(0.01) - loss(-0.01)) / 0.02
    assert float(torch.autograd.grad(loss(step), step)[0]) == pytest.approx(slope, rel=0.01)
    assert not loss(step, 2).requires_grad


def test_beams_within_the_pilots_span_give_the_same_estimate(monkeypatch):
    pilots = simulate(1, 20, angles="rich", irs_shape=8, ms_shape=1, bs_shape=24, K_I=8, K_P=1)[:4]
    whole = SpectrumNetwork(4)(*pilots)
    monkeypatch.setattr(view, "_LARGE_STATION_OUTPUTS", 0)
    assert 0 < distance(SpectrumNetwork(4)(*pilots), whole) < 0.01


@pytest.mark.parametrize(("axis", "B", "L"), [("B", 30_000, 4), ("L", 1, 10**6)])
def test_an_axis_beyond_its_limit_is_refused(axis, B, L):
    with pytest.raises(KroSBLError, match=f"has {axis} = .*limit"):
        estimate_channel(torch.ones(2, B, 1), torch.ones(1, 1), torch.ones(L, 2))
