"""`krosbl-estimate` for a user who moves, and the settings that it chooses."""

from pathlib import Path

import numpy as np
import pytest

from krosbl_torch import estimate_channel
from krosbl_torch.files import read_estimate, read_pilots
from tests.commands import refusal, run
from tests.helpers import distance

pytestmark = pytest.mark.usefixtures("in_tmp_path")
RNG = np.random.default_rng(0)
STATES, TIMES, CHANNEL = (
    RNG.integers(4, size=(24, 6)),
    np.arange(24) / 4,
    np.exp(0.9j * np.arange(6)),
)
Y = 1j**STATES @ CHANNEL * np.exp(0.2j * TIMES) + 0.01 * RNG.standard_normal((24, 2)) @ [1, 1j]
ARGUMENTS = ["input=log.csv", "names.Theta=hex2:word", "theta_as=states", "output=out.mat"]


@pytest.fixture(autouse=True)
def _log(in_tmp_path):
    words = STATES @ 4 ** np.arange(6)[::-1]
    rows = (
        f"{t},{y.real},{y.imag},{word:03x}\n" for t, y, word in zip(TIMES, Y, words, strict=True)
    )
    Path("log.csv").write_text("times,I,Q,word\n" + "".join(rows))


def test_from_a_log_with_times_to_the_words_to_send_next():
    run("estimate", *ARGUMENTS, "times=true", "next_settings=next.csv", "count=3")
    stored = read_estimate("out.mat")
    assert distance(stored["H"][0, 0], CHANNEL * np.exp(0.2j * TIMES[-1])) < 0.1
    np.testing.assert_array_equal(stored["times"], [TIMES])
    assert stored["element_gains"].shape == (1, 6)
    expected = estimate_channel(Y[:, None, None], [[1]], STATES.T, theta_as="states", times=TIMES)
    np.testing.assert_allclose(stored["next_settings"][0], expected.next_settings(3, 2), atol=1e-6)
    Path("new.csv").write_text("1\n2\n3")
    sent = read_pilots("new.csv", {"Theta": "hex2:next.csv"}).Theta
    np.testing.assert_allclose(1j**sent, stored["next_settings"][0], atol=1e-6)


@pytest.mark.filterwarnings("ignore::krosbl_torch.KroSBLWarning")  # the user does move
def test_times_change_nothing_unless_they_are_asked_for(capsys):
    run("estimate", *ARGUMENTS, "method=ls")
    assert "say times=true" in capsys.readouterr().out
    stored = read_estimate("out.mat")
    assert "times" not in stored
    assert distance(stored["H"][0, 0], np.linalg.lstsq(1j**STATES, Y, rcond=None)[0]) < 1e-6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["times=true", "names.times=null"], "has no times"),
        (["next_settings=log.csv"], "would replace the input"),
        (["next_settings=a.csv", "setting=a.csv"], "need two files"),
        (["next_settings=a.csv", "count=0"], "count must be"),
    ],
)
def test_mistakes_are_named(arguments, message):
    assert message in refusal("estimate", *ARGUMENTS, *arguments)
