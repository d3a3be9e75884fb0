"""The genie, and least squares in the textbook's set-up."""

import numpy as np
import pytest
import torch
import yaml

from krosbl_torch import KroSBLWarning
from krosbl_torch.baselines import genie
from krosbl_torch.core.streams import seeded
from krosbl_torch.evaluation import compare
from krosbl_torch.files.scenario import load_scenario
from krosbl_torch.models.spectra.grids import Grid
from krosbl_torch.simulation.scenario import measurement_of
from tests.commands import ROOT

RICH = {"angles": "rich", "irs_shape": 8, "ms_shape": 2, "bs_shape": 3, "K_I": 6, "K_P": 2}


def test_least_squares_meets_its_closed_form_and_auto_is_no_worse():
    data = yaml.safe_load((ROOT / "conf/evaluate_experiment/textbook.yaml").read_text())["data"]
    data |= {"irs_shape": [4, 4], "K_I": 16}
    ls, auto = compare(["ls", {"method": "auto", "channels": 4}], data=data, snr_db=20, channels=64)
    link = load_scenario(data).draw(128, seeded(0, "evaluation", 0)).head(64).at(20)
    # Settings of modulus 1 in place of ours scale the noise alike. X is unitary.
    noise_var = link.noise_var / link.Theta.abs().square().mean()
    entry_error = ls.metrics["nmse"] * link.cascaded.abs().square().mean((1, 2)).numpy()
    assert np.mean(entry_error / (noise_var.numpy() / 16)) == pytest.approx(1, abs=0.03)
    assert (auto.metrics["nmse"] < ls.metrics["nmse"][:4]).all()


def test_the_genie_is_the_dense_mmse_estimate_of_each_link(monkeypatch):
    monkeypatch.setattr(genie, "_spectrum", lambda *_: torch.ones(1, 16).double() / 16 / 8)
    scenario = load_scenario(RICH)  # whose random pilots are not orthogonal
    draw = scenario.draw(1, seeded(1, "test"))
    link, (H_bs, H_ms) = draw.at(5), (H[0] for H in draw.channels[:2])
    X, Theta = link.X[0], link.Theta[0]

    def mmse(A, true):
        """Under flat spectra, the prior holds only the correlations between antennas."""
        A, C = A.flatten(3).flatten(0, 2), torch.kron(true @ true.mH / 8, torch.eye(8))
        gram = A @ C @ A.mH + link.noise_var * torch.eye(len(A))
        return (C @ A.mH @ torch.linalg.solve(gram, link.Y.flatten())).view_as(true)

    user = mmse(torch.einsum("bl,lk,mp->kbpml", H_bs, Theta, X), H_ms.T.contiguous())
    station = mmse(torch.einsum("bc,lk,lp->kbpcl", torch.eye(3).to(X), Theta, H_ms @ X), H_bs)
    found = genie.genie(measurement_of(link, scenario, True), *draw.channels[:2])
    assert torch.allclose(found[0], (user[:, None] * station).flatten(0, 1))


def test_the_genies_spectrum_is_that_of_the_link():
    grid = Grid(2, 4)
    wave = grid.synthesis(torch.eye(32)[11].view(4, 8).to(torch.complex128)).conj() / 8**0.5
    assert genie._spectrum(grid, wave[None]).flatten()[11] == pytest.approx(1 / 8, rel=0.01)


def test_the_genie_takes_a_band_a_combiner_and_a_direct_path_but_no_faults():
    data = RICH | {"subcarriers": 2, "rf_chains": 2, "direct_db": 10}
    told, blind = compare(["genie", "ls"], data=data, snr_db=30, channels=2, known_noise=False)
    assert told.summary().value < blind.summary().value - 6
    with pytest.warns(KroSBLWarning, match="left out: genie"):
        compare(["genie", "ls"], data=RICH | {"phase_noise_deg": 9}, snr_db=30, channels=1)
