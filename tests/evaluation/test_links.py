"""Comparisons on links with a direct path, a combiner, a band or several users."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from krosbl_torch import KroSBLError, KroSBLWarning, estimate_channel
from krosbl_torch.estimation.methods import METHODS, Method
from krosbl_torch.evaluation import compare, measure, tables
from krosbl_torch.result import ChannelEstimate
from tests.helpers import read_csv

TINY = {"irs_shape": 8, "bs_shape": 4, "ms_shape": 2, "K_I": 24, "angles": "continuous"}


@pytest.fixture
def given(monkeypatch):
    """The pilots that "spy", a method for the whole link, is given."""
    seen = []

    def spy(pilots):
        seen.append(pilots)
        ones = pilots.Y.new_ones(len(pilots), *pilots.channel_shape)
        return ChannelEstimate(ones, torch.ones(len(pilots)), torch.ones(len(pilots)))

    monkeypatch.setitem(METHODS, "spy", Method(spy, handles_full_model=True))
    return seen


def test_the_direct_path_is_scored_against_the_power_through_the_surface():
    untold = {"method": "ls", "options": {"direct": False}}
    data = TINY | {"direct_db": 10, "K_I": 64}
    told, untold = compare(["ls", untold], data=data, snr_db=40, channels=8)
    assert told.summary("direct_error").value < -40
    assert told.summary().value < -30 < -10 < untold.summary().value
    # Answering zero misses by the direct path's own level.
    assert untold.summary("direct_error").value == pytest.approx(10, abs=0.7)
    assert told.metrics["rate"] == pytest.approx(told.metrics["perfect_rate"], rel=0.01)
    assert told.metrics["rate"].mean() > told.metrics["random_rate"].mean()


def test_a_band_has_one_error_for_each_channel_by_layer_too(monkeypatch):
    monkeypatch.setattr(measure, "BLOCK", 9)
    data = TINY | {"subcarriers": 3, "rf_chains": 3, "direct_db": 0}
    with pytest.warns(KroSBLWarning, match="left out: crb"):
        (result,) = compare(
            ["fixed-point", "crb"], data=data, options={"layers": 4}, snr_db=20, channels=4
        )
    assert result.metrics["nmse_by_layer"].shape == (4, 4)
    assert result.metrics["nmse_by_layer"][:, -1] == pytest.approx(result.metrics["nmse"])
    assert len(set(result.metrics["perfect_rate"])) == 4


def test_the_score_is_that_of_the_public_call_on_the_same_channels():
    data = TINY | {"subcarriers": 64, "rf_chains": 3}  # whose block is two channels
    (result,) = compare(["ls"], data=data, snr_db=5, channels=2, known_noise=True)
    draw = measure.Scenario.synthetic("key", data).draw(2, measure.seeded(0, "evaluation", 0))
    link = draw.at(5)
    told = {"combiner": link.combiner, "frequencies": link.frequencies}
    with pytest.warns(KroSBLWarning, match="badly estimated"):  # least squares at 5 dB
        found = estimate_channel(*link[:4], "ls", **told)
    error, power = (
        H.abs().square().sum((1, 2, 3)) for H in (found.cascaded - link.cascaded, link.cascaded)
    )
    assert result.metrics["nmse"] == pytest.approx((error / power).numpy())


def test_the_bound_rises_with_a_combiner_and_with_a_direct_path():
    plain, *harder = (
        compare(["crb"], data=TINY | more, snr_db=20, channels=4)[0].metrics["nmse"]
        for more in ({}, {"rf_chains": 3}, {"direct_db": 0})
    )
    assert all((bound > plain).all() for bound in harder)


def test_users_go_alone_or_together_in_one_run(given):
    methods = ["spy", {"method": "spy", "label": "alone", "shared_link": False}, "ls"]
    data = TINY | {"users": 3}
    results = compare(methods, data=data, snr_db=9, channels=4, shared_link=True)
    assert [result.channels for result in results] == [6] * 3
    together, alone = given
    assert (together.users, alone.users) == (3, 1)
    assert together.Y.equal(alone.Y)
    with pytest.raises(KroSBLError, match=r"data\.users"):
        compare(["spy"], data=TINY, shared_link=True)


def test_a_method_is_told_only_what_the_comparison_says(given):
    settings = {"data": TINY | {"direct_db": 0}, "snr_db": 9, "channels": 1}
    compare(["spy"], vary={"near_field": [False, True]}, **settings)
    compare(["spy"], options={"near_field": True, "direct": None}, known_noise=False, **settings)
    told = [(p.options.near_field, p.noise_var is None, p.options.cosines) for p in given[:3]]
    assert told == [(None, False, None)] * 2 + [(True, True, None)]
    assert given[0].Theta.shape[2] == TINY["K_I"] - 1  # the direct path has been projected out
    assert not given[0].Y.equal(given[1].Y)


def test_only_networks_are_given_the_times_unless_those_are_withheld(monkeypatch):
    def run(method, pilots, dtype):
        times.append(None if pilots.times is None else pilots.times.unique().tolist())
        quick = METHODS["ls"].bind()
        return really(quick, quick.accept(replace(pilots, times=None)), dtype)

    times, really = [], measure.pipeline.run
    monkeypatch.setattr(measure.pipeline, "run", run)
    still = {"method": "auto", "options": {"times": False}}
    methods = ["auto", "paths", "spectra", still, "nomp", "ls", "dsbl"]
    data = TINY | {"frames": 3, "speed": 0.1}
    compare(methods, data=data, snr_db=9, channels=1, by_layer=False)
    assert times == [[0, 1, 2]] * 3 + [None] * 4


@pytest.mark.usefixtures("no_figures")
def test_users_with_no_path_are_counted_in_the_report(tmp_path):
    H_bs, H_ms = (np.random.default_rng(0).normal(size=(4, *s)) for s in ((4, 8), (8, 2)))
    H_ms[2] = 0
    np.savez(tmp_path / "own.npz", H_bs=H_bs, H_ms=H_ms)
    with pytest.warns(KroSBLWarning, match="left out 1 of 4"):
        results = compare(["ls"], data={"path": tmp_path / "own.npz"}, snr_db=9, output=tmp_path)
    assert tables.text(results).endswith("1 user with no path left out")
    assert read_csv(tmp_path)[0]["left_out"] == "1"
