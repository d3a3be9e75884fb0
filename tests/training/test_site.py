"""`krosbl-train experiment=site`."""

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from krosbl_torch.core.streams import seeded
from krosbl_torch.evaluation import compare
from krosbl_torch.files.scenario import load_scenario
from krosbl_torch.training.site import gains_figure
from tests.commands import refusal, run
from tests.helpers import scalars


@pytest.mark.usefixtures("in_tmp_path")
def test_a_site_is_learned_from_a_file_with_weights_logged_and_compared(tmp_path):
    sizes = {"irs_shape": [3, 4], "K_I": 16, "K_P": 2, "pilots": "dft", "settings": "two-bit"}
    model = {"ms_shape": 2, "bs_shape": 4, "angles": "continuous", "P_ms": 1, "P_bs": 1}
    scenario = load_scenario(sizes | model | {"users": 16, "phase_error_deg": 25})
    draw = scenario.draw(16, seeded(0, "test"))
    Y, X, Theta, *_ = draw.at(30)
    # A further setting, whose packet was mixed up with another's, has a weight of zero.
    Y, Theta, weights = Y[:, [*range(16), 0]], Theta[..., [*range(16), 1]], [1.0] * 16 + [0]
    np.savez("pilots.npz", rx=Y[:12], X=X[:12], Theta=Theta[:12], weights=weights)
    np.savez("later.npz", H_bs=draw.channels.H_bs[12:], H_ms=draw.channels.H_ms[12:])

    command = ["experiment=site", "data.path=pilots.npz", "data.names.Y=rx", "output=site"]
    run("train", *command, "data.irs_shape=[3,4]", "data.near_field=false")
    first, *_, last = scalars("site")["site/held_out_residual_db"].values()
    assert last < -27 < -24 < first
    assert EventAccumulator("site").Reload().Tags()["images"] == ["site/element_gains"]
    assert (tmp_path / "site/element_gains.png").read_bytes().startswith(b"\x89PNG")
    assert "already holds a site" in refusal("train", *command)
    assert "Did you mean 'irs_shape'" in refusal("train", *command, "data.irs_shap=12", "output=b")

    data = sizes | {"path": "later.npz"}
    (site,) = compare(["site/site.ckpt"], data=data, snr_db=30, channels=4)
    assert site.summary().value < -30


def test_the_picture_shows_each_gain_at_its_place():
    gains = np.array([1, 1j, 0.5, 1, 0, -1j])
    phase, level = (axes.images[0].get_array() for axes in gains_figure(gains, (2, 3)).axes[:2])
    assert phase.tolist() == [[0, 90, 0], [0, 0, -90]]
    assert level.data == pytest.approx(np.array([[0, 0, -6.02], [0, -20, 0]]), abs=0.01)
    (line,) = gains_figure(gains, None).axes[0].lines
    assert line.get_ydata().tolist() == [0, 90, 0, 0, 0, -90]
