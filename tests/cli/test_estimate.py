"""`krosbl-estimate`."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

from krosbl_torch import ChannelEstimate, estimate_channel, fit_site, simulate
from krosbl_torch.files import read_estimate
from krosbl_torch.physics.arguments import checked_measurement
from krosbl_torch.physics.arrays import Array
from krosbl_torch.plots import angular_power, residual_power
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


def test_a_mat_file_in_and_either_format_out(drawn, capsys):
    arguments = *ARGUMENTS, "direct=false", "near_field=false"
    run("estimate", *arguments, "output=out.mat", "picture=angles.png")
    printed = capsys.readouterr().out.splitlines()
    run("estimate", *arguments, "output=new/out.npz", "summary=true")
    expected = estimate_channel(*drawn[:3], irs_shape=(4, 6), direct=False, near_field=False)
    assert expected.summary().splitlines()[0] in capsys.readouterr().out
    assert not any("candidate" in line for line in printed)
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
    assert "Y from rx (16×6×16×2 as B×K_P×K_I×n)" in printed[0]
    assert printed[1] == (
        "Sizes: 2 users, K_I=16 settings, B=16 BS antennas, M=6 MS antennas, L=24 elements, "
        "K_P=6 pilots, 1 subcarrier"
    )
    assert f"worst {10 * np.log10(npz['predicted_nmse'].max()):.1f} dB" in printed[2]


@pytest.mark.filterwarnings("ignore::krosbl_torch.KroSBLWarning")  # two atoms fit badly
def test_another_method_with_options_and_a_file_for_each_job_of_a_multirun(drawn):
    run("estimate", "-m", *ARGUMENTS, "output=out.npz", "method=omp", "options.atoms=1,2")
    for job in range(2):
        expected = estimate_channel(
            *drawn[:3], method="omp", atoms=job + 1, irs_shape=(4, 6), diagnose=False
        )
        assert distance(read_estimate(f"out-{job}.npz")["H"], expected.cascaded) < 1e-9


def test_patterns_of_bits_give_the_shape_and_the_settings():
    drawn = simulate(1, K_I=12, irs_shape=(2, 3), bs_shape=3, ms_shape=2, settings="signs")
    Y, X, Theta = (value[0].numpy() for value in drawn[:3])
    np.savez("in.npz", Y=Y, X=X, Theta=(Theta.real < 0).T.reshape(12, 2, 3))
    arguments = "input=in.npz", "output=out.mat", "method=omp", "theta_as=bits"
    run("estimate", *arguments)
    expected = estimate_channel(
        Y, X, np.sign(Theta.real), method="omp", irs_shape=(2, 3), diagnose=False
    )
    assert distance(read_estimate("out.mat")["H"][0], expected.cascaded) < 1e-9
    assert "holds patterns of 2×3" in refusal("estimate", *arguments, "irs_shape=[3,2]")


@pytest.fixture(scope="module")
def whole_link():
    sizes = {
        "irs_shape": 8,
        "bs_shape": 5,
        "ms_shape": 2,
        "K_I": 12,
        "K_P": 3,
        "P_bs": 1,
        "P_ms": 1,
    }
    link = {"direct_db": 0, "rf_chains": 4, "subcarriers": 3, "users": 2}
    return simulate(2, 30, angles="continuous", **sizes, **link)


def test_a_whole_link_goes_from_file_to_file(whole_link, capsys):
    given = {"combiner": whole_link.combiner, "frequencies": whole_link.frequencies}
    variables = dict(zip(["Y", "X", "Theta", "noise_var"], whole_link, strict=False))
    torch.save(variables | {"W": given["combiner"], "frequencies": given["frequencies"]}, "in.pt")
    switches = {"direct": True, "shared_link": True, "near_field": True}
    keys = (f"{key}={value}" for key, value in switches.items())
    run("estimate", "input=in.pt", "output=out.mat", "picture=a.svg", "method=paths", *keys)
    expected = estimate_channel(*whole_link[:4], "paths", diagnose=False, **switches, **given)
    found = read_estimate("out.mat")
    assert nmse_db(found["H"].reshape(2, -1, 8), whole_link.cascaded.flatten(1, 2)).max() < -20
    for name, value in {
        "H": expected.cascaded,
        "H_direct": expected.direct,
        "frequencies": whole_link.frequencies,
        "path_delays": expected.paths.delays,
        "path_curvatures": expected.paths.curvatures,
    }.items():
        np.testing.assert_allclose(found[name], value, rtol=1e-6, err_msg=name)
    printed = capsys.readouterr().out
    for part in ("B=5 BS antennas through R=4", "3 subcarriers", "2 with a direct path"):
        assert part in printed
    assert "noise, as given" in Path("a.svg").read_text(encoding="utf-8")


def test_a_sites_file_is_a_method():
    drawn = simulate(4, 30, irs_shape=8, bs_shape=4, ms_shape=2, P_bs=1, P_ms=1, users=4)
    site = fit_site(*drawn[:3], direct=False, near_field=False, progress=False)
    site.save("my, site.npz")
    np.savez("in.npz", Y=drawn.Y[0], X=drawn.X[0], Theta=drawn.Theta[0])
    arguments = "input=in.npz", "method=my, site.npz"
    run("estimate", *arguments, "output=out.npz")
    expected = estimate_channel(*(value[:1] for value in drawn[:3]), method=site, diagnose=False)
    assert distance(read_estimate("out.npz")["H"], expected.cascaded) < 1e-6
    assert "would replace" in refusal("estimate", *arguments, "output=my, site.npz")


def test_the_true_channel_leaves_the_noise(whole_link):
    given = {"combiner": whole_link.combiner, "frequencies": whole_link.frequencies}
    pilots, *_ = checked_measurement(*whole_link[:4], [None] * 3, 0.5, **given)
    truth = ChannelEstimate(whole_link.cascaded[0], None, direct=whole_link.direct[0])
    power = residual_power(truth, pilots[:1])
    assert power.shape == (12,)
    assert power.mean() == pytest.approx(whole_link.noise_var[0].item(), rel=0.15)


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
        (["output=out.mat", "direct=maybe"], "direct must be"),
        (["output=out.mat", "near_field=true", "method=omp"], "only plane waves"),
        (["output=out.mat", "shared_link=true", "method=omp"], "takes each user alone"),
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
        (ROOT / "docs/files.md").read_text(encoding="utf-8").split("```matlab")[1].split("```")[0]
    )
    printed = subprocess.check_output(["octave", "--quiet", "--eval", script], text=True)
    assert float(printed.split("NMSE:")[-1].split()[0]) < -30
