"""Comparisons on surfaces with positions, panels, groups of elements or coupling."""

import math

import numpy as np
import pytest
import torch

from krosbl_torch import KroSBLError, KroSBLWarning, estimate_channel
from krosbl_torch.core.streams import seeded
from krosbl_torch.evaluation import compare, measure
from krosbl_torch.evaluation.results import Result
from krosbl_torch.evaluation.tables import file_of
from krosbl_torch.files.scenario import load_scenario
from tests.helpers import scalars
from tests.simulation.test_surfaces import PLANE, S, matrices

pytestmark = pytest.mark.usefixtures("in_tmp_path", "no_figures")

TINY = {"irs_shape": 8, "ms_shape": 2, "bs_shape": 4, "K_I": 24, "K_P": 2, "pilots": "dft"}
TINY |= {"angles": "rayleigh"}


def energy(H):
    return (abs(H) ** 2).sum((-1, -2))


@pytest.mark.parametrize(
    "surface", [{"group_size": 2}, {"mutual_coupling": S, "direct_db": 0}], ids=["groups", "S"]
)
def test_the_metrics_are_those_of_the_true_channel(surface, monkeypatch):
    monkeypatch.setattr(measure, "BLOCK", 3)
    data, coupling = TINY | surface, surface.get("mutual_coupling")
    (result,) = compare(["als"], data=data, snr_db=15, channels=3)
    link = load_scenario(data).draw(3, seeded(0, "evaluation", 0)).at(15)
    told = link.surface | {"direct": link.direct is not None, "diagnose": False}
    estimate = estimate_channel(*link[:4], "als", **told)

    def channels(links, Theta):
        H_bs, H_ms = (H.numpy()[:, None] for H in links)
        return H_bs @ matrices(Theta, coupling) @ H_ms

    def errors(Theta):
        true = channels(link.links, Theta)
        return energy(channels(estimate.links, Theta) - true), energy(true)

    error, power = errors(link.Theta)
    assert result.metrics["pilot_nmse"] == pytest.approx((error / power).mean(1))
    fresh = load_scenario(data | {"K_I": 500, "settings": "two-bit"}).draw(1, seeded(1, "test"))
    error, power = errors(fresh.at(0).Theta)
    assert result.metrics["nmse"] == pytest.approx(error.sum(1) / power.sum(1), rel=0.2)

    amplitude = 1 / math.sqrt(8) if coupling is None else 1
    H = channels(link.links, amplitude * estimate.best_setting().unsqueeze(-1))[:, 0]
    H = H if link.direct is None else H + link.direct.numpy()
    rate = np.log2(1 + energy(H) / (2 * link.noise_var.numpy()))
    assert result.metrics["rate"] == pytest.approx(rate, rel=1e-3)
    assert (result.metrics["perfect_rate"] > result.metrics["random_rate"] + 0.5).all()


@pytest.mark.parametrize(
    "surface",
    [{"group_size": 2, "subcarriers": 2}, {"irs_positions": PLANE, "known_station": True}],
    ids=["groups", "positions"],
)
def test_a_network_is_reported_by_snr_and_by_layer(surface, tmp_path):
    data = TINY | surface | {"angles": "sparse", "P_ms": 1, "P_bs": 1}
    keys = {"options": {"layers": 4}, "snr_db": 30, "channels": 2, "output": "out"}
    with pytest.warns(KroSBLWarning, match="left out: crb"):
        result, *genie = compare(["spectra", "crb", "genie"], data=data, **keys)
    assert len(genie) == ("group_size" not in surface)
    assert all(each.summary().value < -20 for each in (result, *genie))
    by_layer = result.metrics["nmse_by_layer"]
    assert by_layer.shape == (2, 4)
    assert by_layer[:, -1] == pytest.approx(result.metrics["nmse"], rel=1e-3)
    assert (
        len(
            scalars(tmp_path / "out/tensorboard/spectra")[
                "comparison/2_nmse_against_layer_at_SNR_30_dB"
            ]
        )
        == 4
    )
    assert Result.load(tmp_path / "out" / file_of(result.recipe)).recipe == result.recipe


def test_another_scattering_matrix_is_another_point(monkeypatch):
    monkeypatch.setattr("krosbl_torch.evaluation.comparison.measure", lambda _: {})
    couplings = S, S.tolist(), torch.tensor(S).conj()
    first, same, other = (
        compare(["als"], data=TINY | {"mutual_coupling": each}, snr_db=0)[0].recipe
        for each in couplings
    )
    assert first == same != other


@pytest.mark.parametrize(
    ("method", "vary"),
    [("ls", {"group_size": [1, 2]}), ("lmmse", {"irs_panels": [[4, 4]]})],
)
def test_a_method_that_cannot_take_the_surface_is_refused_before_any_work(method, vary, tmp_path):
    with pytest.raises(KroSBLError, match=f"{method} cannot take data.{next(iter(vary))}"):
        compare(["als", method], data=TINY, vary=vary, output="out")
    assert not (tmp_path / "out").exists()
