"""`auto` is a list of candidates and one referee, which gives the weights and the forecast."""

import math
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch

from krosbl_torch import (
    ChannelEstimate,
    KroSBLError,
    KroSBLWarning,
    PathNetwork,
    SpectrumNetwork,
    estimate_channel,
    load_model,
    nmse,
    save_model,
    simulate,
)
from krosbl_torch.core import trees
from krosbl_torch.core.streams import seeded
from krosbl_torch.estimation.candidates import Candidate
from krosbl_torch.evaluation import compare
from krosbl_torch.models.cnn import ConvNetwork
from krosbl_torch.models.grid import GridEstimator
from krosbl_torch.training import judge
from krosbl_torch.training.examples import examples_of, fitted
from tests.helpers import distance, mean_db
from tests.warned import undiagnosed

pytestmark = pytest.mark.filterwarnings("error::krosbl_torch.KroSBLWarning")

DATA = Path(__file__).with_name("data")
SMALL = {"irs_shape": 24, "ms_shape": 2, "bs_shape": 4, "K_I": 16, "K_P": 2, "pilots": "dft"}
SPARSE, RICH = SMALL | {"angles": "sparse", "P_ms": 2, "P_bs": 2}, SMALL | {"angles": "rich"}
ONE = torch.ones(1, 1, dtype=torch.complex128)


def normal(seed, *shape):
    return torch.randn(shape, dtype=torch.complex128, generator=seeded(seed, "test", *shape))


def received(H, Theta, snr_db):
    """Return Y for channels H (n, B, L) of a user with one antenna."""
    clean = (H @ Theta).mT.unsqueeze(-1)
    power = clean.abs().square().mean((1, 2, 3), keepdim=True)
    return clean + (power / 10 ** (snr_db / 10)).sqrt() * normal(9, *clean.shape)


def heard(*pilots, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = estimate_channel(*pilots, **options)
    return found, " ".join(str(each.message) for each in caught)


@pytest.fixture(scope="module")
def scenario():
    found = fitted(2, 0)
    return found, examples_of(found, seeded(0, "test"))


def test_the_order_of_the_fits_and_those_that_were_not_made_do_not_matter(scenario):
    inputs, referee = scenario[1].inputs, load_model("judge")
    C = inputs.kind.shape[1]

    def reordered(inputs, order):
        link, surface, *of_fits, first, second = inputs
        of_pairs = (each[:, order][:, :, order] for each in (first, second))
        return type(inputs)(link, surface, *(each[:, order] for each in of_fits), *of_pairs)

    order = torch.randperm(C, generator=seeded(0, "test"))
    plain, mixed = referee(inputs), referee(reordered(inputs, order))
    assert distance(mixed.weights, plain.weights[:, order]) < 1e-3
    assert distance(mixed.forecast, plain.forecast) < 1e-3
    hidden = referee(inputs._replace(present=inputs.present & (torch.arange(C) < 3)))
    dropped = referee(reordered(inputs, torch.arange(3)))
    assert not hidden.weights[:, 3:].any()
    assert distance(hidden.weights[:, :3], dropped.weights) < 1e-3
    assert distance(hidden.forecast, dropped.forecast) < 1e-3


def test_the_error_that_training_scores_is_that_of_the_blended_channels(scenario):
    found, examples = scenario
    channels = torch.stack([each.cascaded.cdouble() for each in found.estimates.values()], 1)
    weights = torch.rand(channels.shape[:2], generator=seeded(0, "test")) / channels.shape[1]
    blend = torch.einsum("nc,ncfel->nfel", weights.cdouble(), channels)
    padded = torch.nn.functional.pad(weights, (0, 2))  # for the two made-up fits
    scored = judge._error_of_blend(padded[None], examples)[0]
    assert distance(scored, nmse(blend[:, 0], found.truth.cascaded[:, 0])) < 1e-3


def test_the_estimate_is_the_weighted_sum_of_the_candidates():
    link = simulate(4, 10, **SMALL | {"angles": "rayleigh", "irs_shape": 8})
    names = ["ls", "als", "unfolded-spectra"]
    found = undiagnosed(*link[:4], candidates=names, direct=False)
    assert [*found.candidates] == names
    summed = 0
    for name, report in found.candidates.items():
        alone = undiagnosed(*link[:4], name, direct=False)
        summed = summed + report.weight.view(-1, 1, 1) * alone.cascaded
        assert distance(report.predicted_nmse, alone.predicted_nmse.where(report.ran, 1)) < 1e-3
        assert not report.weight[~report.ran].any()
    assert distance(found.cascaded, summed) < 1e-4
    assert found.blend[:, 1].equal(found.candidates["unfolded-spectra"].weight)
    assert not found.blend[:, 0].any()


def test_the_summary_says_what_ran_and_follows_the_batch_axes():
    link = simulate(4, 25, **SPARSE | {"irs_shape": 64}, direct_db=10)
    Y, X, Theta = (tensor.unflatten(0, (2, 2)).numpy() for tensor in link[:3])
    found = estimate_channel(Y, X, Theta)
    weight = found.candidates["unfolded-paths"].weight
    assert isinstance(weight, np.ndarray)
    assert weight.shape == (2, 2)
    assert weight.min() > 0.9
    lines = {line.split()[0]: line for line in found.summary().splitlines()}
    assert "4 of 4" in lines["unfolded-paths"]
    assert "not needed" in lines["unfolded-spectra"]
    assert "A direct path is likely in 4 of 4" in found.summary()
    assert "direct" not in estimate_channel(Y, X, Theta, direct=True).summary()
    plain = undiagnosed(Y, X, Theta, None, "ls")
    assert plain.candidates is None
    assert 'Only method="auto"' in plain.summary()
    assert "empty" in estimate_channel(Y[:0], X[0, 0], Theta[0, 0]).summary()


def test_no_candidate_runs_twice_on_a_link_even_with_a_diagnosis(monkeypatch):
    link, runs, run = (
        simulate(2, 20, **RICH | {"angles": "rayleigh", "K_I": 8}),
        Counter(),
        Candidate.run,
    )

    def counted(candidate, pilots, direct):
        for Y in pilots.Y:
            changed = pilots.times is not None, pilots.arrays
            runs[candidate.kind, direct, Y.numpy().tobytes(), changed] += 1
        return run(candidate, pilots, direct)

    monkeypatch.setattr(Candidate, "run", counted)
    with pytest.warns(KroSBLWarning):
        estimate_channel(*link[:3])
    assert set(runs.values()) == {1}


@pytest.mark.parametrize("keys", [SPARSE, RICH | {"K_I": 8}])
def test_a_users_candidate_counts_by_its_fit_and_not_by_its_forecast(keys):
    link = simulate(8, 15, **keys)
    plain = mean_db(undiagnosed(*link[:3]).cascaded, link.cascaded)

    def with_one_more(cascaded):
        def boastful(Y, X, Theta, noise_var):
            return ChannelEstimate(cascaded, None, torch.full((len(Y),), 1e-6))

        listed = ["unfolded-paths", "low-rank-ls", "unfolded-spectra", boastful]
        return mean_db(undiagnosed(*link[:3], candidates=listed).cascaded, link.cascaded)

    assert with_one_more(link.cascaded) < plain - 10
    for scale in (0, 1, 1e20):
        assert with_one_more(scale * normal(0, *link.cascaded.shape)) < plain + 1


def test_networks_and_other_methods_can_be_listed():
    link = simulate(2, 20, **SPARSE, subcarriers=2)
    listed = [PathNetwork(3), PathNetwork(6), SpectrumNetwork(2), "omp", "ls", "ls"]
    found = undiagnosed(*link[:3], candidates=listed, frequencies=link.frequencies, direct=False)
    assert {*found.candidates} == {"PathNetwork", "PathNetwork 2", "SpectrumNetwork", "omp", "ls"}
    assert all(found.candidates[name].ran.all() for name in found.candidates.keys() - {"ls"})
    assert mean_db(found.cascaded, link.cascaded) < -20
    assert found.at(link.frequencies[:1]).cascaded.shape == (2, 1, 8, 24)


@pytest.mark.parametrize(
    ("listed", "words"),
    [
        ([], "one or more"),
        ("als", "must be a list"),
        (["unfolded-path"], "Did you mean 'unfolded-paths'"),
        (["auto"], "candidates of its own"),
        (["als"], "no candidate can serve this link .als: als needs K_I"),
        ([lambda Y, X, Theta, _: torch.full((1, 8, 24), math.nan)], "<lambda> holds NaN"),
        ([lambda *_: ChannelEstimate(torch.ones(1, 8, 24), None, [0.1, 0.1])], "predicted_nmse"),
    ],
)
def test_a_bad_list_is_named(listed, words):
    with pytest.raises(KroSBLError, match=words):
        estimate_channel(*simulate(1, **SPARSE | {"K_I": 6})[:3], candidates=listed)


def test_compare_reports_the_forecast_of_estimate_channel(monkeypatch):
    keys, seen = SPARSE | {"ms_shape": 1, "bs_shape": 1, "K_P": 1, "K_I": 12}, []
    from krosbl_torch.evaluation import measure

    measurement_of = measure.measurement_of
    monkeypatch.setattr(
        measure, "measurement_of", lambda *a: seen.append(a[0]) or measurement_of(*a)
    )
    (result,) = compare(["auto"], data=keys, snr_db=25, channels=3, known_noise=False)
    forecast = undiagnosed(*seen[0][:3]).predicted_nmse
    assert result.metrics["predicted_nmse"] == pytest.approx(forecast.numpy(), rel=1e-6)


def test_a_stored_gate_still_weighs_the_two_networks(tmp_path):
    link = simulate(4, 20, **RICH)
    found = undiagnosed(*link[:3], judge=DATA / "gate_v4.ckpt")
    assert found.blend.min() > 0
    spectra = undiagnosed(*link[:3], None, "unfolded-spectra")
    assert mean_db(found.cascaded, link.cascaded) < mean_db(spectra.cascaded, link.cascaded) + 0.3
    save_model(load_model(DATA / "gate_v4.ckpt"), tmp_path / "again.ckpt")
    assert undiagnosed(*link[:3], judge=tmp_path / "again.ckpt").cascaded.equal(found.cascaded)
    with pytest.raises(KroSBLError, match="weighs only the two networks"):
        estimate_channel(*link[:3], judge=DATA / "gate_v4.ckpt", candidates=["ls"])


def test_a_referee_of_version_5_gives_the_verdict_that_it_gave_when_written():
    stored = torch.load(DATA / "referee_v5.pt", weights_only=True)
    found = undiagnosed(*stored["pilots"], judge=DATA / "referee_v5.ckpt", candidates=["ls", "als"])
    assert distance(found.predicted_nmse, stored["predicted_nmse"]) < 1e-3
    assert distance(found.cascaded, stored["cascaded"]) < 1e-3


@pytest.mark.parametrize("version", [6, 7], ids=["on a wired surface", "with few chains"])
def test_a_referee_of_a_later_version_gives_the_verdict_that_it_gave_when_written(version):
    stored = torch.load(DATA / f"referee_v{version}.pt", weights_only=True)
    told = stored["told"] | {"judge": DATA / f"referee_v{version}.ckpt", "candidates": ["als"]}
    found = undiagnosed(*stored["pilots"], **told)
    assert distance(found.predicted_nmse, stored["predicted_nmse"]) < 1e-3
    assert distance(found.cascaded, stored["cascaded"]) < 1e-3


def test_drift_and_next_settings_use_the_callers_networks():
    link, calls = simulate(1, 20, **SPARSE), Counter()
    paths, spectra = PathNetwork(3), SpectrumNetwork(2)
    spectra.layers[0].register_forward_hook(lambda *_: calls.update(["spectra"]))
    found = undiagnosed(*link[:3], paths=paths, spectra=spectra, candidates=["unfolded-spectra"])
    calls.clear()
    found.next_settings(2)
    assert calls["spectra"]
    turned = link.Y * torch.exp(2j * math.pi * torch.rand(16, 1, 1, generator=seeded(0, "test")))
    gains = [
        undiagnosed(turned, *link[1:3], drift="phase", paths=network).setting_gains
        for network in (PathNetwork(1), PathNetwork(11))
    ]
    assert distance(*gains) > 1e-3


@pytest.mark.parametrize("kind", [PathNetwork, SpectrumNetwork, GridEstimator, ConvNetwork])
def test_every_network_supplies_the_steps_and_keeps_the_driver(kind):
    assert {"prepare", "start", "read_out", "finish"} <= vars(kind).keys()
    assert not {"unfold", "estimate", "stages", "forward", "iterates"} & vars(kind).keys()


def test_low_rank_least_squares_is_the_cut_svd_of_dense_algebra():
    H = normal(0, 3, 6, 2) @ normal(1, 3, 2, 16)
    Theta = torch.fft.fft(torch.eye(20).cdouble())[:16]
    Y = received(H, Theta, 15)
    U, values, Vh = torch.linalg.svd(Y[..., 0].mT @ Theta.pinverse())
    for rank, kept in ((None, 2), (1, 1)):
        found = undiagnosed(Y, ONE, Theta, None, "low-rank-ls", rank=rank)
        assert (
            distance(found.cascaded, U[..., :kept] * values[:, None, :kept] @ Vh[:, :kept]) < 1e-9
        )
    found = undiagnosed(Y, ONE, Theta, None, "low-rank-ls")
    assert 0.6 < found.predicted_nmse.mean() / nmse(found.cascaded, H).mean() < 1.6


def test_a_station_in_sight_gets_the_gain_of_rank_one():
    H = (normal(0, 8, 12, 1).sgn()) * normal(1, 8, 1, 14)
    Theta = torch.fft.fft(torch.eye(16).cdouble())[1:15]
    Y = received(H, Theta, 5) + 6 * normal(2, 8, 1, 12, 1)
    ours, theirs = (
        undiagnosed(Y, ONE, Theta, **options).cascaded
        for options in ({}, {"method": "low-rank-ls", "rank": 1, "direct": True})
    )
    assert mean_db(ours, H) < mean_db(theirs, H) + 1


def test_a_direct_path_that_the_settings_cancel_costs_nothing():
    H, Theta = (
        normal(0, 16, 1, 10) * normal(1, 16, 1, 10),
        torch.fft.fft(torch.eye(11).cdouble())[1:],
    )
    Y = received(H, Theta, 20) + 3 * normal(2, 16, 1, 1, 1)
    free, told = (undiagnosed(Y, ONE, Theta, direct=direct) for direct in (None, True))
    assert mean_db(free.cascaded, H) < mean_db(told.cascaded, H) + 1.5 < -15


@pytest.mark.parametrize(("coupling", "K_I"), [(0.2j, 32), (0, 6)])
def test_coupling_is_named_where_it_is_and_not_for_too_few_settings(coupling, K_I):
    def paths(seed, rows, columns):
        cosines = normal(seed, 2, 6, 1, 3).angle()
        left, right = (
            torch.exp(1j * torch.arange(n)[:, None] * c)
            for n, c in zip((rows, columns), cosines, strict=True)
        )
        return left * normal(seed, 6, 1, 3) @ right.mT

    S = coupling * (torch.eye(48).roll(1, 0).tril() + torch.eye(48).roll(1, 1).triu()).cdouble()
    Theta = normal(0, 48, K_I).sgn()
    reflections = torch.linalg.inv(torch.diag_embed(1 / Theta.T) - S)
    Y = paths(1, 6, 48).unsqueeze(1) @ reflections @ paths(2, 48, 2).unsqueeze(1)
    _, text = heard(Y + 0.05 * Y.std() * normal(3, *Y.shape), torch.eye(2), Theta)
    assert text
    assert ("coupling" in text) == bool(coupling)


def test_a_high_snr_is_not_blamed_for_too_few_settings():
    link = simulate(4, 30, **SMALL | {"angles": "rayleigh", "K_I": 8})
    _, text = heard(*link[:3])
    assert "more surface settings" in text
    assert "SNR" not in text


def test_a_links_answer_does_not_depend_on_its_batch():
    links = [simulate(1, snr, **keys) for snr, keys in ((25, SPARSE), (10, RICH))]
    links.append(simulate(1, 20, **SPARSE, direct_db=5))
    together = undiagnosed(*trees.join(tuple(link[:3]) for link in links))
    for index, link in enumerate(links):
        assert distance(undiagnosed(*link[:3]).cascaded[0], together.cascaded[index]) < 0.01
