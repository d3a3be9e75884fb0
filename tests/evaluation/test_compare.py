"""Comparisons from Python."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch

from krosbl_torch import ChannelEstimate, KroSBL, KroSBLError, estimate_channel
from krosbl_torch.estimation.methods import METHODS, Method
from krosbl_torch.evaluation import Result, compare, comparison, tables
from tests.helpers import read_csv, scalars

SMALL = {"data": {"irs_shape": 18}, "channels": 6}


def shrunk(Y, X, Theta, noise_var, factor=1.0):
    return factor * estimate_channel(Y, X, Theta, noise_var, "dsbl").cascaded


class Silent(torch.nn.Module):
    def forward(self, Y, X, Theta, noise_var):
        return torch.zeros(len(Y), X.shape[1] * Y.shape[2], Theta.shape[1])


def test_users_estimators_meet_the_same_channels_as_ours():
    half = {"method": shrunk, "options": {"factor": 0.5}, "channels": 2}
    ours, same, halved, silent = compare(["dsbl", shrunk, half, Silent()], snr_db=30, **SMALL)
    assert same.metrics["nmse"] == pytest.approx(ours.metrics["nmse"], rel=1e-9)
    assert halved.label == "shrunk (factor=0.5)"
    assert halved.metrics["nmse"] == pytest.approx([0.25, 0.25], abs=0.01)
    assert np.array_equal(halved.metrics["perfect_ser"], ours.metrics["perfect_ser"][:2])
    assert silent.summary() == (0, 0, 0)
    assert ours.summary("srr", "mean").value > 0.8


@pytest.mark.usefixtures("no_figures")
def test_reports_agree_with_the_results(tmp_path):
    methods = [KroSBL(25, "svd", "matched"), "unfolded", "crb"]
    results = compare(methods, snr_db=[20, 7.5], output=tmp_path, panels=["ser", "rate"], **SMALL)
    rows = read_csv(tmp_path)
    assert [float(row["snr_db"]) for row in rows] == [7.5] * 3 + [20] * 3
    for row, result in zip(rows, results, strict=True):
        errors = Result.load(tmp_path / row["file"]).metrics["nmse"]
        assert np.array_equal(errors, result.metrics["nmse"])
        assert float(row["nmse_mean_db"]) == pytest.approx(10 * np.log10(errors.mean()))
        assert float(row["nmse_median_db"]) == pytest.approx(10 * np.log10(np.median(errors)))

    run = scalars(tmp_path / "tensorboard/unfolded")
    medians = [float(row["nmse_median_db"]) for row in rows[1::3]]
    assert run["comparison/1_nmse_against_snr_db_x10"] == pytest.approx(
        {75: medians[0], 200: medians[1]}
    )
    assert run["comparison/2_nmse_against_layer_at_SNR_20_dB"][5] == pytest.approx(medians[1])
    assert min(run) == "comparison/1_nmse_against_snr_db_x10"  # TensorBoard sorts charts by name
    (other,) = (tmp_path / "tensorboard").glob("KroSBL*")
    assert scalars(other).keys() == run.keys()
    for name, column in (("perfect knowledge", "perfect_rate"), ("random setting", "random_rate")):
        rates = scalars(tmp_path / "tensorboard" / name)["metrics_against_snr_db_x10/rate"]
        assert [*rates.values()] == pytest.approx([float(r[f"{column}_mean"]) for r in rows[::3]])
    with (tmp_path / "layers.csv").open() as file:
        layers = {int(r["layer"]): r for r in csv.DictReader(file) if r["method"] == "unfolded"}
    by_layer = {layer: float(row["nmse_median_db"]) for layer, row in layers.items()}
    assert by_layer == pytest.approx(run["comparison/2_nmse_against_layer_at_SNR_20_dB"])


@pytest.mark.usefixtures("no_figures")
def test_a_stopped_sweep_goes_on_and_changed_settings_are_measured_anew(tmp_path, monkeypatch):
    measure, done = comparison.measure, []

    def counted(job):
        done.append(job.varied)
        if len(done) == 3:
            raise KeyboardInterrupt
        return measure(job)

    monkeypatch.setattr(comparison, "measure", counted)
    sweep = {"snr_db": 10, "vary": {"K_I": [4, 6, 8, 10]}, **SMALL}
    with pytest.raises(KeyboardInterrupt):
        compare(["dsbl"], output=tmp_path, **sweep)
    assert [row["value"] for row in read_csv(tmp_path)] == ["4", "6"]
    resumed = compare(["dsbl"], output=tmp_path, **sweep)
    assert [varied["K_I"] for varied in done] == [4, 6, 8, 8, 10]
    assert [r.summary() for r in resumed] == [r.summary() for r in compare(["dsbl"], **sweep)]
    before = len(done)
    compare(["dsbl"], output=tmp_path, options={"layers": 2}, **sweep)
    assert len(done) == before + 4


@pytest.mark.usefixtures("no_figures")
def test_a_python_estimator_is_never_taken_from_the_folder(tmp_path):
    first, second = (
        compare([{"method": own, "label": "own"}], snr_db=10, output=tmp_path, **SMALL)[0].summary()
        for own in (shrunk, Silent())
    )
    assert first.value < -20 < second.value


@pytest.mark.usefixtures("no_figures")
def test_labels_stay_text(tmp_path):
    labels = ["../../out", "=1+1", "@x\n$\\frac{$", "/", "..", "_é", "A", "a"]
    compare(
        [{"method": "ls", "label": label} for label in labels],
        snr_db=5,
        output=tmp_path / "a/b",
        **SMALL,
    )
    assert [path.name for path in (*tmp_path.iterdir(), *(tmp_path / "a").iterdir())] == ["a", "b"]
    runs = {path.name.lower() for path in (tmp_path / "a/b/tensorboard").iterdir() if path.is_dir()}
    assert len(runs - {"perfect knowledge", "random setting"}) == len(labels)
    assert [row["method"] for row in read_csv(tmp_path / "a/b")][1:3] == ["'=1+1", "'@x $\\frac{$"]


def test_the_interval_of_a_mean_is_the_normal_one():
    values = np.random.default_rng(1).normal(5, 2, 400)
    mean, low, high = Result("", 0, {}, {"srr": values}, "").summary("srr", "mean")
    assert (mean - low, high - mean) == pytest.approx([1.96 * values.std() / 20] * 2, rel=0.15)


def test_a_summary_is_resampled_once(monkeypatch):
    result = Result("", 0, {}, {"nmse": np.array([0.1, 0.01, 0.001])}, "")
    first = result.summary()
    monkeypatch.delattr(np.random, "default_rng")
    assert result.summary() == first
    assert first.value == pytest.approx(-20)


@pytest.mark.parametrize(("version", "left_out"), [(1, 0), (2, 1), (3, 0)])
def test_a_result_of_each_version_opens_and_a_damaged_one_is_refused(tmp_path, version, left_out):
    path = Path(__file__).with_name("data") / f"result_v{version}.npz"
    result = Result.load(path)
    assert result.left_out == left_out
    assert (result.run, result.parameters) == (("0/best.ckpt", 2421) if version == 3 else ("", 0))
    assert result.label == ("unfolded, 0/best.ckpt" if version == 3 else "unfolded")
    assert (result.snr_db, result.varied) == (20, {"K_I": 10})
    assert result.metrics["nmse_by_layer"].shape == (2, 5)
    with np.load(path) as stored:
        assert len(result.metrics) == len(stored) - 2
        assert all(np.array_equal(stored[name], value) for name, value in result.metrics.items())
        np.savez(tmp_path / "later.npz", **{**stored, "format_version": 4})
    (tmp_path / "cut.npz").write_bytes(path.read_bytes()[:900])
    for name, message in (("later", "upgrade"), ("cut", "damaged")):
        with pytest.raises(KroSBLError, match=message):
            Result.load(tmp_path / f"{name}.npz")


def test_a_withheld_noise_variance_is_scored_and_gives_no_snr_away(monkeypatch):
    def louder(pilots, *, snr_db=None):
        told.append(snr_db)
        power = pilots.Y.abs().square().mean((1, 2, 3, 4))  # twice the noise variance, at 0 dB
        return ChannelEstimate(pilots.Y.new_ones(len(pilots), *pilots.channel_shape), power)

    told = []
    monkeypatch.setitem(METHODS, "louder", Method(louder))
    known, withheld = (
        compare(["louder"], snr_db=0, known_noise=k, **SMALL)[0] for k in (True, False)
    )
    assert told == [0, None]
    assert "noise_ratio" not in known.metrics
    assert withheld.summary("noise_ratio").value == pytest.approx(3, abs=0.3)


def test_failures_are_errors_above_a_tenth():
    result = Result("", 0, {}, {"nmse": np.array([0.001, 0.09, 0.099, 0.11, 2])}, "")
    assert tables.row(result)["failures"] == 2
