"""Answers that a change of structure must not move.

The numbers in data/frozen.json are a record and not a truth: replace one only with a change that
is meant to alter that method, such as a new judge.
"""

import json
import math
import warnings
from pathlib import Path

import pytest
import torch

from krosbl_torch import KroSBLWarning, estimate_channel, fit_site, simulate
from tests.helpers import mean_db, up_to_a_factor_db

LINK = {"irs_shape": 32, "ms_shape": 2, "bs_shape": 8, "K_I": 24, "K_P": 2, "pilots": "dft"}
LINK |= {"settings": "two-bit", "angles": "continuous", "P_ms": 2, "P_bs": 2}
GRID = {"angles": "grid", "irs_shape": 18}
CLUSTERED = {"angles": "clustered"}
RICH = {"angles": "rich", "irs_shape": (6, 6)}
NEAR = {"irs_shape": 96, "near_field": True, "distance": (3, 6)}

# For each case: how its link differs from LINK, and the arguments of `estimate_channel`.
CASES = {
    "unfolded on the grid": (GRID, {"method": "unfolded"}),
    "svd on the grid": (GRID, {"method": "svd", "layers": 30}),
    "auto off the grid": ({}, {}),
    "auto on rich links": (RICH, {}),
    "paths on clusters": (CLUSTERED, {"method": "paths"}),
    "unfolded-paths on clusters": (CLUSTERED, {"method": "unfolded-paths"}),
    "spectra on rich links": (RICH, {"method": "spectra"}),
    "unfolded-spectra on rich links": (RICH, {"method": "unfolded-spectra"}),
    "a direct path and a combiner": ({"direct_db": 5, "rf_chains": 6}, {}),
    "a band": ({"subcarriers": 4}, {}),
    "the near field": (NEAR, {}),
    "a shared link": (CLUSTERED | {"users": 3}, {"shared_link": True}),
    "weights": ({}, {"weights": torch.arange(24.0).clamp_max(6)}),
    "drift": ({"frequency_offset_deg": 8}, {"drift": "phase"}),
    "a site": ({"users": 9, "phase_error_deg": 20, "irs_shape": 16, "K_I": 12}, {}),
}


def answers(name):
    """Return a case's mean NMSE and mean forecast in dB, and the number of its warnings."""
    keys, options = CASES[name]
    keys = LINK | keys
    link = simulate(keys.get("users", 3), 20, seed=26, **keys)
    pilots, truth = link[:3], link.cascaded
    told = {"frequencies": link.frequencies, "combiner": link.combiner}
    told["irs_shape"] = keys["irs_shape"]
    with warnings.catch_warnings(record=True, action="always", category=KroSBLWarning) as caught:
        if name == "a site":  # learned from six users, and used for three others
            options = {"method": fit_site(*(t[3:] for t in pilots), progress=False)}
            pilots, truth = [t[:3] for t in pilots], truth[:3]
        found = estimate_channel(*pilots, **told, **options)
    score = up_to_a_factor_db if "drift" in options else mean_db
    return {
        "nmse_db": score(found.cascaded, truth),
        "forecast_db": 10 * math.log10(found.predicted_nmse.mean()),
        "warnings": sum(warning.category is KroSBLWarning for warning in caught),
    }


@pytest.mark.parametrize("name", CASES)
def test_an_answer_stays_within_a_tenth_of_a_decibel(name):
    frozen = json.loads((Path(__file__).with_name("data") / "frozen.json").read_text())
    assert answers(name) == pytest.approx(frozen[name], abs=0.1)
