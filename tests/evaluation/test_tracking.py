"""The tracking experiment, and its Kalman filter against dense algebra."""

import csv

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from krosbl_torch import KroSBLError
from krosbl_torch.baselines.kalman import kalman
from krosbl_torch.core.streams import seeded
from krosbl_torch.evaluation import Result, board, figures, tracking
from krosbl_torch.evaluation.tracking import track
from krosbl_torch.files.scenario import load_scenario
from krosbl_torch.physics import link
from tests.commands import run
from tests.helpers import distance

DATA = {"irs_shape": 6, "ms_shape": 2, "bs_shape": 3, "K_P": 3, "pilots": "dft", "K_I": 24}
DATA |= {"angles": "rayleigh", "settings": "two-bit", "frames": 3, "speed": 0.1}
KEYS = {"options": {}, "snr_db": 20, "vary": {}, "panels": ["nmse"], "shared_link": False}
KEYS |= {"channels": 2, "seed": 0, "known_noise": True, "precision": "single", "by_layer": True}
KEYS |= {"coherence": 96, "progress": False, "methods": ["ls"], "data": DATA}


def test_the_kalman_filter_gives_the_posterior_mean_of_all_frames_at_once():
    draw = load_scenario(DATA | {"K_I": 3}).draw(1, seeded(0, "test"))
    H_bs, (Y, X, Theta, noise_var, _) = draw.channels.H_bs, draw.at(10)
    covariance = torch.eye(6) + H_bs[0].mH @ H_bs[0]
    *_, found = kalman((draw.frame(t).at(10) for t in range(3)), H_bs, covariance, 0.8)

    in_time = 0.8 ** (torch.arange(3.0).double() - torch.arange(3)[:, None]).abs()
    prior = torch.kron(in_time, torch.kron(covariance, torch.eye(2)))  # of H_ms[t, l, m]
    A = torch.block_diag(*(torch.kron(H_bs[0] * t, X[0].T.contiguous()) for t in Theta[0].T))
    mean = prior @ A.mH @ (A @ prior @ A.mH + noise_var * torch.eye(27)).inverse() @ Y.flatten()
    assert distance(found, link.cascade(H_bs, mean.view(3, 6, 2)[-1])) < 1e-10


def test_tracking_reports_against_the_speed_and_the_frame(tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "write", lambda *_: {})  # slow, and tested with `compare`
    results = track(output=tmp_path, **KEYS | {"vary": {"speed": [0, 0.2]}})
    errors = {(r.label, r.varied["speed"]): r.summary().value for r in results}
    assert max(errors[key] for key in errors if key[1] == 0) < -15

    # The best window holds all frames of a user who stands still, and one of a fast user.
    for speed, settings in ((0, 24), (0.2, 8)):
        Y, X, Theta, _, truth = (
            load_scenario(DATA | {"speed": speed}).draw(2, seeded(0, "evaluation")).at(20)
        )
        ends = (Y @ X.pinverse().unsqueeze(1)).transpose(1, 3).flatten(1, 2)
        found = ends[..., -settings:] @ Theta[..., -settings:].pinverse()
        nmse = (found - truth).abs().square().sum((1, 2)) / truth.abs().square().sum((1, 2))
        assert errors["ls, best still window", speed] == pytest.approx(
            10 * nmse.mean().log10().item(), abs=0.01
        )
    for result in results:  # the 24 pilots of a frame take a quarter of its symbols
        assert result.metrics["net_rate"] == pytest.approx(0.75 * result.metrics["rate"])

    rows = list(csv.DictReader((tmp_path / "frames/results.csv").read_text().splitlines()))
    assert [row["value"] for row in rows] == ["0", "1", "2"] * 4
    stored = Result.load(tmp_path / "frames" / rows[2]["file"])
    assert stored.metrics["nmse"] == pytest.approx(results[0].metrics["nmse"])
    [logs] = tmp_path.glob("frames/tensorboard/tracker*chosen*")
    events = (
        EventAccumulator(str(logs)).Reload().Scalars("metrics_against_frame/SNR_20_dB/net_rate")
    )
    assert [event.step for event in events] == [0, 1, 2]


@pytest.fixture
def runs_of(tmp_path, monkeypatch):
    """Track into one folder, and return the label and the options of each method that ran."""
    monkeypatch.setattr(figures, "write", lambda *_: {})
    monkeypatch.setattr(board, "write", lambda *_: None)
    monkeypatch.setattr("krosbl_torch.evaluation.results._RESAMPLES", 10)
    best, runs = tracking._best, []

    def counted(run, options, *frames):
        runs.append((run.args[0].entry.label, len(options)))
        return best(run, options, *frames)

    def run(**keys):
        runs.clear()
        track(output=tmp_path, **KEYS | {"data": DATA | {"frames": 2, "K_I": 16}} | keys)
        return list(runs)

    monkeypatch.setattr(tracking, "_best", counted)
    return run


def test_a_resumed_run_measures_only_what_is_missing(runs_of, tmp_path):
    def tables():
        return [(tmp_path / name).read_text() for name in ("results.csv", "frames/results.csv")]

    def files():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}

    assert len(runs_of()) == 4
    first_tables, first_files = tables(), files()
    assert runs_of() == []
    assert (tables(), files()) == (first_tables, first_files)

    # The Kalman filter loses its overall result, and `ls` loses one frame but not its best window.
    overall, by_frame = (list(csv.DictReader(table.splitlines())) for table in first_tables)
    for path in (tmp_path / overall[2]["file"], tmp_path / "frames" / by_frame[-1]["file"]):
        path.unlink()
        del first_files[path]
    assert runs_of() == [("Kalman, given H_bs", len(tracking._CORRELATIONS)), ("ls", 1)]
    assert tables() == first_tables
    assert files().items() > first_files.items()

    # A label does not identify a method, and a user's own code is measured every time.
    assert runs_of(methods=[{"method": "als", "label": "ls"}]) == [("ls", 2)]
    own = {"method": lambda Y, *_: Y.new_ones(len(Y), 6, 6), "label": "own"}
    assert runs_of(methods=[own]) == runs_of(methods=[own]) == [("own", 2)]


def test_the_command_runs_the_preset(tmp_path, monkeypatch, capsys):
    pytest.importorskip("sionna", reason="the extra tr38901 is not installed")
    monkeypatch.setattr(figures, "write", lambda *_: {})
    monkeypatch.setattr("krosbl_torch.evaluation.tracking._COVARIANCE_CHANNELS", 1)
    small = ["data.irs_shape=4", "data.bs_shape=2", "data.frames=2", "data.K_I=8", "channels=1"]
    run("evaluate", "experiment=tracking", "vary.speed=[0.1]", *small, f"output={tmp_path}")
    assert "unfolded-spectra, best still window" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data": DATA | {"K_I": 25}}, "multiple"),
        ({"data": DATA | {"direct_db": 0}}, "direct path"),
        ({"data": DATA | {"pilots": "qpsk"}}, "pilots=dft"),
        ({"methods": ["lmmse"]}, "cannot run lmmse"),
        ({"panels": ["ser"]}, "panel"),
    ],
)
def test_what_cannot_be_tracked_is_refused(keys, message, tmp_path):
    with pytest.raises(KroSBLError, match=message):
        track(output=tmp_path, **KEYS | keys)
