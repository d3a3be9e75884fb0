"""`krosbl-estimate`."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

from krosbl_torch import estimate_channel, simulate
from krosbl_torch.channel.arrays import Array
from krosbl_torch.evaluation.angular import angular_power
from tests.commands import ROOT, refusal, run
from tests.helpers import distance, nmse_db

pytestmark = pytest.mark.usefixtures("in_tmp_path")


@pytest.fixture
def drawn(in_tmp_path):
    drawn = simulate(2, K_I=16, irs_shape=(4, 6), angles="continuous")
    Y, X, Theta = (np.moveaxis(value.numpy(), 0, -1) for value in drawn[:3])
    scipy.io.savemat("my pilots é.mat", {"rx": np.moveaxis(Y, 0, 2), "X": X, "theta": Theta})
    return drawn


ARGUMENTS = ["input=my pilots é.mat", "names.Y=rx", "irs_shape=[4,6]"]


def test_a_mat_file_in_and_either_format_out(drawn):
    run("estimate", *ARGUMENTS, "output=out.mat", "picture=angles.png")
    run("estimate", *ARGUMENTS, "output=new/out.npz")
    expected = estimate_channel(*drawn[:3], irs_shape=(4, 6))
    mat, npz = scipy.io.loadmat("out.mat"), dict(np.load("new/out.npz"))
    assert nmse_db(npz["H"], drawn.cascaded).max() < -35
    for name, value in {
        "H": expected.cascaded,
        "noise_var": expected.noise_var,
        "predicted_nmse": expected.predicted_nmse,
        "path_gains": expected.paths.gains,
        "path_irs": expected.paths.irs,
        "path_bs": expected.paths.bs,
    }.items():
        assert distance(npz[name], value) < 1e-6
        assert distance(np.moveaxis(mat[name], -1, 0).reshape(value.shape), value) < 1e-6
    assert Path("angles.png").read_bytes().startswith(b"\x89PNG")


def test_another_method_with_options(drawn):
    run("estimate", *ARGUMENTS, "output=out.npz", "method=omp", "options.atoms=3", "picture=a.svg")
    expected = estimate_channel(*drawn[:3], method="omp", atoms=3, irs_shape=(4, 6))
    assert distance(np.load("out.npz")["H"], expected.cascaded) < 1e-9


def test_the_picture_peaks_at_the_path():
    array = Array((8, 5))
    power = angular_power(array.response(torch.tensor([[0.5, -0.25]]).double()).T, array)
    assert np.unravel_index(power.argmax(), power.shape) == (96, 48)  # of 128 points from −1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "name both files"),
        (["output=./my pilots é.mat"], "would replace the input"),
        (["output=out.csv"], "must end in .mat or .npz"),
        (["output=out.mat", "picture=a.doc"], "must end in .png"),
        (["output=out.mat", "input=absent.mat"], "absent.mat"),
        (["output=out.mat", "input=cut.mat"], "cut.mat"),
        (["output=out.mat", "method=cut.mat"], "not a krosbl-torch checkpoint"),
        (["output=out.mat", "method=atuo"], "Did you mean 'auto'"),
        (["output=out.mat", "options.spacing=1"], "unknown option"),
        (["ouptut=out.mat"], "Did you mean 'output'"),
    ],
)
def test_mistakes_are_named_and_nothing_is_lost(drawn, tmp_path, arguments, message):
    whole = Path("my pilots é.mat").read_bytes()
    Path("cut.mat").write_bytes(whole[:3000])
    assert message in refusal("estimate", *ARGUMENTS, *arguments)
    assert Path("my pilots é.mat").read_bytes() == whole
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_the_documented_round_trip_under_octave(monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    script = (
        (ROOT / "docs/matlab.md").read_text(encoding="utf-8").split("```matlab")[1].split("```")[0]
    )
    printed = subprocess.check_output(["octave", "--quiet", "--eval", script], text=True)
    assert float(printed.split("NMSE:")[-1].split()[0]) < -30
