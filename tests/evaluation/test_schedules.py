"""Comparisons under pilots and combiners that change with the setting."""

import numpy as np
import pytest

from krosbl_torch import KroSBLError, KroSBLWarning, estimate_channel, nmse
from krosbl_torch.core.streams import seeded
from krosbl_torch.evaluation import compare, measure
from krosbl_torch.files.scenario import load_scenario

pytestmark = pytest.mark.usefixtures("in_tmp_path", "no_figures")

TINY = {"irs_shape": 8, "ms_shape": 2, "bs_shape": 4, "K_I": 48, "K_P": 1, "rf_chains": 2}
TINY |= {"angles": "continuous", "P_ms": 1, "P_bs": 1}
ANALOG = TINY | {"x_as": "per_setting", "combiner_as": "per_setting"}


def test_the_metrics_are_those_of_a_plain_call_and_the_references_are_left_out(monkeypatch):
    monkeypatch.setattr(measure, "BLOCK", 2)
    data, methods = ANALOG | {"direct_db": 0}, ["omp", "paths", "crb", "oracle", "genie"]
    with pytest.warns(KroSBLWarning, match="left out: crb, oracle, genie"):
        omp, paths = compare(methods, data=data, snr_db=25, channels=2, options={"layers": 3})
    assert paths.summary().value < -20
    assert paths.metrics["nmse_by_layer"].shape == (2, 3)

    link = load_scenario(data).draw(2, seeded(0, "evaluation", 0)).at(25)
    told = link.surface | {"combiner": link.combiner, "direct": True, "diagnose": False}
    estimate = estimate_channel(*link[:4], "omp", **told)
    assert omp.metrics["nmse"] == pytest.approx(nmse(estimate.cascaded, link.cascaded).numpy())
    assert (omp.metrics["direct_error"] < 0.01).all()
    theta = estimate.best_setting().unsqueeze(2) / 8**0.5
    H = (link.cascaded @ theta).view(2, 2, 4).mT + link.direct
    rate = np.log2(1 + (H.abs().square().sum((1, 2)) / (2 * link.noise_var)).numpy())
    assert omp.metrics["rate"] == pytest.approx(rate, rel=0.02)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("als", {}, "als cannot take data.x_as or data.combiner_as.* and omp"),
        ("auto", {"drift": "phase"}, "drift cannot be combined with data.x_as"),
    ],
)
def test_what_cannot_take_a_schedule_is_refused_before_any_work(method, options, message, tmp_path):
    with pytest.raises(KroSBLError, match=message):
        compare(["omp", method], data=ANALOG, options=options, output="out")
    assert not (tmp_path / "out").exists()
