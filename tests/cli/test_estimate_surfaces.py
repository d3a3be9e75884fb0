"""`krosbl-estimate` and the picture, with positions, panels, coupling, matrices or a known H_bs."""

from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import torch

from krosbl_torch import ChannelEstimate, Paths, estimate_channel
from krosbl_torch.files import read_estimate
from krosbl_torch.physics.arguments import checked_measurement
from krosbl_torch.physics.link import Links
from krosbl_torch.plots import residual_power
from tests.commands import refusal, run
from tests.files.samples import gaussian
from tests.helpers import distance

pytestmark = pytest.mark.usefixtures("in_tmp_path")
L, K_I = 6, 24
H_BS, H_MS, X, S = gaussian(3, L), gaussian(L, 2), np.eye(2), 0.05 * gaussian(L, L)
LOADS = np.exp(2j * np.angle(gaussian(K_I + 1, L)))  # the last setting is never sent
BLOCKS = np.linalg.qr(gaussian(K_I + 1, L // 2, 2, 2))[0]
WIRED = np.stack([scipy.linalg.block_diag(*blocks) for blocks in BLOCKS])
DIAGONAL = LOADS[:, None] * np.eye(L)
COUPLED = np.linalg.inv(np.linalg.inv(DIAGONAL) - S)
ARGUMENTS = ["input=in.mat", "output=out.mat", "method=als"]


def received(matrices):
    return H_BS @ matrices[:K_I] @ H_MS + 1e-4 * gaussian(K_I, 3, 2)


def save(matrices, Theta, **others):
    Y, Theta = received(matrices).transpose(1, 2, 0), np.moveaxis(Theta[:K_I], 0, -1)
    scipy.io.savemat("in.mat", {"Y": Y, "X": X, "Theta": Theta, **others})


def channel_in_matlab(out, Q):
    """The sum that the docs give."""
    station, user = (
        out[name].reshape(*out[name].shape[:2], -1) for name in ("terms_bs", "terms_ms")
    )
    return out["H_direct"][..., 0] + np.einsum("blt,lj,jmt->bm", station, Q, user)


def test_full_matrices_give_the_channel_and_a_best_setting_with_their_wiring(capsys):
    save(WIRED, WIRED)
    run("estimate", *ARGUMENTS, "theta_as=matrices", "setting=load.csv")
    out = scipy.io.loadmat("out.mat")
    assert distance(channel_in_matlab(out, WIRED[-1]), H_BS @ WIRED[-1] @ H_MS) < 1e-2
    best = out["best_setting"][..., 0]
    assert not best[WIRED[0] == 0].any()
    assert (
        np.linalg.norm(H_BS @ best @ H_MS) > np.linalg.norm(H_BS @ WIRED @ H_MS, axis=(1, 2)).max()
    )
    assert distance(np.loadtxt("load.csv", complex, delimiter=","), best) < 1e-5
    printed = capsys.readouterr().out
    assert "groups of G=2" in printed
    assert "H does not give the channel" in printed


def test_the_file_alone_gives_the_channel_under_coupling():
    save(COUPLED, LOADS)
    np.savez("S.npz", S=S)
    run("estimate", *ARGUMENTS, "mutual_coupling=S.npz")
    out = scipy.io.loadmat("out.mat")
    Q = np.linalg.solve(np.eye(L) - DIAGONAL[-1] @ out["mutual_coupling"], DIAGONAL[-1])
    assert distance(channel_in_matlab(out, Q), H_BS @ COUPLED[-1] @ H_MS) < 1e-2
    assert "would replace" in refusal(
        "estimate", *ARGUMENTS, "mutual_coupling=S.npz", "output=S.npz"
    )


def test_a_known_link_counts_only_if_it_is_asked_for(capsys):
    save(DIAGONAL, LOADS, H_bs=H_BS, irs_positions=np.ones((L, 2)))
    run("estimate", *ARGUMENTS)
    assert distance(read_estimate("out.mat")["link_bs"][0], H_BS) > 0.1
    assert "say irs_positions=true" in capsys.readouterr().out
    run("estimate", *ARGUMENTS, "H_bs=true")
    stored = read_estimate("out.mat")
    assert distance(stored["link_ms"][0], H_MS) < 1e-3
    assert "terms_bs" not in stored


def test_panels_and_positions_reach_the_method():
    save(DIAGONAL, LOADS, antennas=[[0, 0.5, 1.2], [0, 0.3, 0]])
    Path("pair.csv").write_text("x,y\n0,0.1\n0.6,0.2\n")
    keys = "irs_panels=[[2,2],pair.csv]", "names.bs_positions=antennas", "method=ls"
    with mock.patch("krosbl_torch.cli.estimate.estimate_channel", wraps=estimate_channel) as call:
        run("estimate", *ARGUMENTS, *keys)
    given = call.call_args.kwargs
    assert given["irs_panels"][0] == [2, 2]
    assert given["irs_panels"][1].tolist() == [[0, 0.1], [0.6, 0.2]]
    assert given["bs_positions"].tolist() == [[0, 0], [0.5, 0.3], [1.2, 0]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["theta_as=matrices", "next_settings=a.csv"], "only diagonal settings"),
        (["theta_as=matrices", "bits=2"], "bits quantises the phases of single elements"),
        (["H_bs=G", "names.H_bs=H"], "both given"),
    ],
)
def test_mistakes_are_named_before_any_work(arguments, message):
    save(WIRED, WIRED, loads=LOADS[:K_I].T, G=H_BS)
    with mock.patch("krosbl_torch.cli.estimate.estimate_channel", side_effect=AssertionError):
        assert message in refusal("estimate", *ARGUMENTS, *arguments)


def test_the_true_links_leave_the_noise_under_coupling():
    pilots, *_ = checked_measurement(
        received(COUPLED), X, LOADS[:K_I].T, None, [None] * 3, 0.5, mutual_coupling=S
    )
    truth = ChannelEstimate(np.zeros((6, L)), None, links=Links(H_BS, H_MS))
    noise = np.mean(abs(1e-4 * gaussian(K_I, 3, 2)) ** 2, (1, 2))
    np.testing.assert_allclose(residual_power(truth, pilots), noise, rtol=1e-6)


def test_each_panel_is_drawn_with_its_peak_at_its_own_path():
    places = np.random.default_rng(0).uniform(0, 1, (20, 3)) * [3, 0.5, 4]
    cosines = np.array([[0.5, -0.25, 0], [1.25, 0.5, -0.75]])
    grid = 0.5 * np.stack(np.divmod(np.arange(12), 4), 1)
    channel = np.exp(2j * np.pi * np.concatenate([grid @ cosines[0, :2], places @ cosines[1]]))
    given = channel[:, None, None], [[1]], torch.eye(32), 1e-6, "ls"
    estimate = estimate_channel(*given, irs_panels=[(3, 4), places], diagnose=False)
    ends = np.zeros((2, 1))
    paths = Paths(np.array(2), np.ones(2), cosines, ends, ends, panels=np.arange(2))
    first, second = replace(estimate, paths=paths).plot().axes[:2]
    for axes, expected in (first, [-0.25, 0.5]), (second, [-0.75, 1.25]):
        image = axes.images[0]
        power, (left, right, bottom, top) = image.get_array(), image.get_extent()
        row, column = (np.array(np.unravel_index(power.argmax(), power.shape)) + 0.5) / power.shape
        peak = left + column * (right - left), bottom + row * (top - bottom)
        assert peak == pytest.approx(expected, abs=0.05)
        assert axes.lines[0].get_xydata().tolist() == [expected]
