"""Training through its command."""

import multiprocessing
import shutil
import signal
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data
from tqdm import tqdm

from krosbl_torch import KroSBL, SpectrumNetwork, load_model, save_model
from krosbl_torch.files import read_design
from krosbl_torch.files.scenario import load_scenario
from krosbl_torch.models.referee import Referee
from krosbl_torch.simulation.scenario import seeded
from krosbl_torch.training import ChannelDataModule, UnfoldingModule, judge
from tests.commands import QUICK, ROOT, refusal, run, spawn
from tests.helpers import distance, scalars

DATA = Path(__file__).with_name("data")
QUICK_PATHS = [argument for argument in QUICK if not argument.startswith("model.grid")]


def weights(path):
    return torch.nn.utils.parameters_to_vector(load_model(path).parameters())


def require_every_step_taken(folder, steps):
    logged = scalars(folder)
    assert np.isfinite([*logged["train/loss"].values()]).sum() == steps
    assert not any(logged["train/skipped_steps"].values())
    (optimizer,) = torch.load(folder / "last.ckpt", weights_only=True)["optimizer_states"]
    moments = torch.cat([state["exp_avg"].flatten() for state in optimizer["state"].values()])
    assert moments.isfinite().all()
    assert moments.any()


def test_training_learns_logs_and_keeps_the_network_that_it_scored(tmp_path, capsys):
    larger = ["fit.batch_size=48", "fit.held_out=48", "fit.steps=30", "fit.validate_every=12"]
    run("train", *QUICK, *larger, f"output={tmp_path}")
    logged = scalars(tmp_path)
    assert len(logged["train/loss"]) == 30
    assert [*logged["validation/loss"]] == [0, 11, 23, 30]
    assert logged["train/learning_rate"][15] == pytest.approx(0.007 / 2)
    twin = scalars(tmp_path / "untrained")
    assert twin.keys() == {tag for tag in logged if not tag.startswith("train/")}
    assert twin["validation/loss"].keys() == logged["validation/loss"].keys()
    assert len(set(twin["validation/median_nmse_db"].values())) == 1
    (trained,) = logged["test/median_nmse_db"].values()
    (untrained,) = twin["test/median_nmse_db"].values()
    assert trained < untrained - 1
    assert f"(untrained: {untrained:.2f} dB)" in capsys.readouterr().out

    recipe = torch.load(tmp_path / "last.ckpt", weights_only=True)["recipe"]
    data = ChannelDataModule(recipe["data"], batch_size=48)
    module = UnfoldingModule(recipe["model"], data.scenario).double()
    module.network = load_model(tmp_path / "best.ckpt")
    again = 10 * module.errors(data.batch("test", 0)).quantile(0.5).log10()
    assert again.item() == pytest.approx(trained, abs=1e-4)
    assert "already holds a run" in refusal("train", *QUICK, f"output={tmp_path}")
    assert "resume with the command" in refusal("train", *QUICK, f"resume={tmp_path}")


@pytest.mark.parametrize(
    "name",
    sorted({path.stem for path in (ROOT / "conf/train_experiment").iterdir()} - {"site", "judge"}),
)
@pytest.mark.usefixtures("no_picture")
def test_every_experiment_trains(name, tmp_path, monkeypatch):
    off_grid = name.endswith(("paths", "spectra", "tracking")) or "cnn" in name
    quick = [*(QUICK_PATHS if off_grid else QUICK), "fit.forecast_batches=0"]
    first = property(lambda _: 1, lambda *_: None)  # in place of a batch for each entry of a mix
    monkeypatch.setattr(ChannelDataModule, "held_out_batches", first, raising=False)
    run("train", f"experiment={name}", *quick, "fit.steps=2", f"output={tmp_path}")
    require_every_step_taken(tmp_path, 2)


def test_single_precision_on_a_file_with_a_learned_design(tmp_path):
    channels = load_scenario({"irs_shape": 12}).source.draw(8, seeded(0, "test"))
    np.savez(tmp_path / "own.npz", H_bs=1e-5 * channels.H_bs.numpy(), H_ms=channels.H_ms.numpy())
    common = ["data=file", f"data.path={tmp_path / 'own.npz'}", *QUICK[5:], "fit.steps=3"]
    common.append("fit.learning_rate=0.02")
    run(
        "train", *common, "fit.learn_design=true", "trainer.precision=32-true", f"output={tmp_path}"
    )
    X, Theta = read_design(tmp_path / "design.mat")
    assert np.linalg.norm(X) ** 2 == pytest.approx(6, rel=1e-5)
    assert np.abs(Theta) == pytest.approx(np.full((12, 10), 12**-0.5), rel=1e-5)
    assert np.abs(Theta.imag).max() > 0.01  # it started real
    assert (
        load_scenario({"irs_shape": 12, "design": tmp_path / "design.npz"})
        .design[1]
        .equal(torch.tensor(Theta))
    )


LONG = [*QUICK, "fit.steps=11", "fit.validate_every=4", "model.learnable=[damping,adaptive]"]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    run("train", *LONG, f"output={folder}")
    return folder


def require_resumes(folder, unbroken):
    run("train", *LONG, f"resume={folder}")
    for name in ("last.ckpt", "best.ckpt"):
        assert torch.equal(weights(folder / name), weights(unbroken / name))


@pytest.mark.parametrize(("number", "step"), [(signal.SIGINT, 2), (signal.SIGTERM, 8)])
def test_a_stopped_run_resumes_to_the_same_weights(tmp_path, unbroken, capsys, number, step):
    def interrupt(module, loss):
        if module.global_step == step - 1:
            signal.raise_signal(number)

    with (
        mock.patch.object(UnfoldingModule, "on_before_backward", interrupt),
        pytest.raises(SystemExit) as stop,
    ):
        run("train", *LONG, f"output={tmp_path}")
    assert stop.value.code == 128 + number
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == step
    assert f"Stopped at step {step}" in capsys.readouterr().out
    require_resumes(tmp_path, unbroken)


@pytest.mark.parametrize(
    ("number", "hook", "is_kept"),
    [
        (signal.SIGINT, "on_fit_start", False),
        (signal.SIGTERM, "on_validation_start", False),
        (signal.SIGINT, "on_test_start", True),
    ],
)
def test_a_signal_outside_the_steps_says_how_to_go_on(
    tmp_path, capsys, request, number, hook, is_kept
):
    # A shell tells its background jobs to ignore Ctrl-C, and the tests may run as one.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))

    def interrupt(module):
        signal.raise_signal(number)

    handler = signal.getsignal(number)
    with (
        mock.patch.object(UnfoldingModule, hook, interrupt),
        pytest.raises(SystemExit) as stop,
    ):
        run("train", *QUICK, "fit.steps=1", f"output={tmp_path}")
    assert stop.value.code == 128 + number
    assert ("Add resume=" if is_kept else "Run the same command") in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.ckpt"))) == 2 * is_kept
    assert signal.getsignal(number) is handler


def test_the_program_for_windows_points_to_the_script_for_several_processes(tmp_path, monkeypatch):
    monkeypatch.setattr(sys.modules["__main__"], "__spec__", ModuleSpec("__main__", None))
    several = ["trainer.devices=2", "trainer.strategy=ddp", f"output={tmp_path}"]
    assert "python train.py" in refusal("train", *QUICK, *several)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(("step", "saved"), [(1, 0), (6, 4)])
def test_a_killed_run_resumes_to_the_same_weights(tmp_path, unbroken, step, saved):
    def die(module, loss):
        if module.global_step == step:
            signal.raise_signal(signal.SIGKILL)

    with mock.patch.object(UnfoldingModule, "on_before_backward", die):
        arguments = "train", *LONG, f"output={tmp_path / 'run'}"
        process = multiprocessing.get_context("fork").Process(target=run, args=arguments)
        process.start()
    process.join(200)
    assert process.exitcode == -signal.SIGKILL
    assert torch.load(tmp_path / "run/last.ckpt", weights_only=True)["global_step"] == saved
    require_resumes(tmp_path / "run", unbroken)


def test_a_run_of_version_1_resumes_to_the_weights_that_it_reached_then(tmp_path):
    shutil.copy(DATA / "stopped_v1.ckpt", tmp_path / "last.ckpt")
    shutil.copy(DATA / "stopped_v1.ckpt", tmp_path / "best.ckpt")
    run("train", *LONG, "model.learnable=[damping]", f"resume={tmp_path}")
    reached = torch.load(DATA / "stopped_v1_end.pt", weights_only=True)
    assert distance(weights(tmp_path / "last.ckpt"), reached) < 1e-6


def test_a_run_starts_from_given_weights_and_keeps_its_classical_twin(tmp_path, unbroken):
    start = f"fit.start={unbroken / 'last.ckpt'}"
    run("train", *LONG, start, "fit.steps=1", "fit.learning_rate=0", f"output={tmp_path}")
    assert distance(weights(tmp_path / "last.ckpt"), weights(unbroken / "last.ckpt")) < 1e-6
    here, there = (scalars(f / "untrained")["test/median_nmse_db"] for f in (tmp_path, unbroken))
    assert [*here.values()] == [*there.values()]
    assert "other weights" in refusal("train", *LONG, start, "model.layers=3")


def config_of(folder):
    return yaml.safe_load((folder / "config.yaml").read_text())


@pytest.mark.parametrize("rate", [[], ["fit.learning_rate=0.5"]], ids=["safe", "ruinous"])
@pytest.mark.usefixtures("no_picture")
def test_fine_tuning_on_a_file_never_keeps_worse_weights_than_its_start(tmp_path, rate):
    links = {"irs_shape": 8, "bs_shape": 2, "ms_shape": 1, "angles": "rich"}
    channels = load_scenario(links).source.draw(16, seeded(0, "test"))
    np.savez(tmp_path / "own.npz", H_bs=channels.H_bs.numpy(), H_ms=channels.H_ms.numpy())
    save_model(SpectrumNetwork(1, learnable=True), start := tmp_path / "start.ckpt")
    start = start if not rate else "unfolded"
    given = [f"fit.start={start}", "data=file", f"data.path={tmp_path / 'own.npz'}", *rate]
    run("train", *given, "fit.steps=10", *QUICK[-2:], f"output={tmp_path}")

    config, logged = config_of(tmp_path), scalars(tmp_path)
    taken = config["model"]["kind"], config["model"]["layers"], config["fit"]["learning_rate"]
    assert taken == (("grid", 5, 0.5) if rate else ("spectra", 1, 0.002))
    (at_first,) = set(scalars(tmp_path / "start")["validation/loss"].values())
    assert logged["validation/loss"][0] == at_first
    assert not rate or logged["validation/loss"][9] > at_first
    batch = ChannelDataModule(config["data"], batch_size=4).batch("validation", 0)
    best = UnfoldingModule.load_from_checkpoint(tmp_path / "best.ckpt")
    assert best.loss(best.errors(batch), batch.snr_db) <= at_first + 1e-6


def test_keys_that_are_set_win_over_the_start_and_the_run_resumes_without_it(tmp_path):
    save_model(KroSBL(3, "am", "matched", learnable=True, cautious=True), tmp_path / "start.ckpt")
    given = [*QUICK, f"fit.start={tmp_path}/start.ckpt", "model.rule=svd", "fit.steps=1"]
    run("train", *given, f"output={tmp_path}")
    (tmp_path / "start.ckpt").unlink()
    run("train", *given, f"resume={tmp_path}")
    again = UnfoldingModule.load_from_checkpoint(tmp_path / "last.ckpt")
    network, start = again.network, again.start
    assert (len(network.layers), network.rule, network.cautious) == (2, "svd", True)
    assert (len(start.layers), start.rule) == (3, "am")


def test_the_best_checkpoint_is_the_best_and_not_the_last(tmp_path, monkeypatch):
    def score(module):
        module.scores.clear()
        module.log("validation/loss", [4.0, 3.0, 1.0, 2.0][module.global_step])

    monkeypatch.setattr(UnfoldingModule, "on_validation_epoch_end", score)
    run("train", *QUICK, "fit.steps=3", "fit.validate_every=1", f"output={tmp_path}")
    best, last = (torch.load(tmp_path / n, weights_only=True) for n in ("best.ckpt", "last.ckpt"))
    assert (best["global_step"], last["global_step"]) == (2, 3)

    # TensorBoard has one curve of the best checkpoint's damping for each axis, against the layer.
    events = EventAccumulator(str(tmp_path)).Reload()
    layers = load_model(tmp_path / "best.ckpt").layers
    for index, axis in enumerate(("irs", "ms", "bs")):
        curve = events.Scalars(f"damping/{axis}_against_layer")
        assert [point.step for point in curve] == [1, 2]
        learned = [layer.log_damping[index].exp().item() for layer in layers]
        assert [point.value for point in curve] == pytest.approx(learned)


@pytest.mark.parametrize(
    "model", [QUICK, [*QUICK_PATHS, "model.kind=paths"]], ids=["grid", "paths"]
)
def test_a_mix_of_links_trains(tmp_path, model):
    mix = "fit.mix=[{irs_shape:[2,4],direct_db:0},{subcarriers:2,rf_chains:4,users:2,batch_size:2}]"
    run("train", *model, "data.angles=clustered", mix, "fit.steps=2", f"output={tmp_path}")
    require_every_step_taken(tmp_path, 2)


@pytest.mark.usefixtures("no_picture")
def test_layers_train_on_users_who_move(tmp_path):
    moving = ["data.angles=continuous", "data.frames=2", "data.speed=0.1", "model.kind=spectra"]
    run("train", *QUICK_PATHS, *moving, "fit.steps=2", f"output={tmp_path}")
    require_every_step_taken(tmp_path, 2)


def test_gradients_that_are_not_finite_are_skipped_and_then_fatal(tmp_path, monkeypatch):
    step, bad = UnfoldingModule.training_step, {1, 2}

    def spoilt(module, *arguments):
        return step(module, *arguments) * (torch.nan if module.global_step in bad else 1)

    monkeypatch.setattr(UnfoldingModule, "training_step", spoilt)
    run("train", *QUICK, "fit.steps=5", f"output={tmp_path / 'a'}")
    assert max(scalars(tmp_path / "a")["train/skipped_steps"].values()) == 2
    assert weights(tmp_path / "a/last.ckpt").isfinite().all()
    bad.update(range(100))
    assert "not finite for 10 steps" in refusal("train", *QUICK, f"output={tmp_path / 'b'}")
    assert not list(tqdm._instances)  # a bar left open draws itself when Python exits


SPY = """
import torch
from krosbl_torch.cli.train import main
from krosbl_torch.training import ChannelDataModule, UnfoldingModule

def record(module, loss, batch, index):
    seen = batch.draw.noise, torch.nn.utils.parameters_to_vector(module.parameters()).detach()
    torch.save(seen, f"rank{module.global_rank}.pt")

UnfoldingModule.on_train_batch_end = record
ChannelDataModule.held_out_batches = property(lambda _: 1, lambda *_: None)  # not the whole mix
main()
"""


def test_a_preset_on_two_processes_sees_different_data_and_keeps_equal_weights(tmp_path):
    (tmp_path / "spy.py").write_text(SPY)
    arguments = ["experiment=unfolded-paths", *QUICK_PATHS, "fit.steps=3"]
    arguments += ["trainer.devices=2", "trainer.strategy=ddp"]
    assert spawn(tmp_path / "spy.py", *arguments, folder=tmp_path).wait(200) == 0
    (data, first), (other_data, second) = (torch.load(tmp_path / f"rank{r}.pt") for r in (0, 1))
    assert not torch.equal(data, other_data)
    assert torch.equal(first, second)
    (folder,) = (tmp_path / "runs/train").iterdir()
    assert torch.equal(weights(folder / "last.ckpt"), first.double())
    require_every_step_taken(folder, 3)
    start = UnfoldingModule({"kind": "paths", "layers": 2})
    assert not torch.equal(first, torch.nn.utils.parameters_to_vector(start.parameters()))


def test_each_job_of_a_multirun_has_its_config_and_a_row_of_hparams(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("train", "-m", *QUICK, "fit.steps=2", "seed=0,1", "output=all")
    run("train", "--config-dir", "all/1_seed-1", "--config-name", "config", "output=again")
    first, second, again = (
        weights(f"{folder}/last.ckpt") for folder in ("all/0_seed-0", "all/1_seed-1", "again")
    )
    assert torch.equal(second, again)
    assert not torch.equal(first, second)

    events = EventAccumulator("all/1_seed-1/scores").Reload()
    (content,) = events.PluginTagToContent("hparams").values()
    row = parse_session_start_info_plugin_data(content).hparams
    assert (row["seed"].number_value, row["model.rule"].string_value) == (1, "svd")
    (score,) = events.Scalars("scores/median_nmse_db")
    assert score.value == scalars("all/1_seed-1")["test/median_nmse_db"][2]


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("model.learnable=false", "evaluated, not trained"),
        ("+modle.layers=3", "Did you mean 'model'"),
        ("fit.step=3", "Did you mean 'fit.steps'"),
        ("model.rule=svdd", "Did you mean 'svd'"),
        ("experiment=unfolde", "Did you mean 'unfolded'"),
        ("trainer.precision=16-mixed", "32-true, 64-true"),
        ("model.kind=grd", "Did you mean 'grid'"),
        ("fit.mix=[{irs_shap:4}]", "Did you mean 'irs_shape'"),
        ("experiment=site", "data.path=FILE"),
        ("fit.mix=[4,5]", "list of sections"),
        ("data.users=3", "multiple of users"),
        ("data=file", "needs data.path"),
        ("fit.start=unfolded model.kind=paths", "the start has model.kind=grid"),
        ("experiment=judge trainer.devices=2 data.K_I=4", "without data.K_I, trainer.devices"),
        ("experiment=judge fit.start=unfolded", "not a judge"),
    ],
)
def test_mistakes_are_named(tmp_path, argument, message):
    assert message in refusal("train", *argument.split(), f"output={tmp_path}")


def test_spectrum_layers_show_their_spectra_and_then_fit_only_their_forecast(tmp_path):
    keys = ["model.kind=spectra", "model.layers=3", "model.learnable=true", "fit.steps=2"]
    run("train", *QUICK_PATHS, *keys, "fit.forecast_batches=3", f"output={tmp_path}")
    logged = scalars(tmp_path)
    assert [*logged["damping/user_against_layer"]] == [1, 2, 3]
    assert [*logged["damping/station_against_layer"]] == [2, 3]  # layer 1 fits only the user's link
    assert EventAccumulator(str(tmp_path)).Reload().Tags()["images"] == ["spectra"]
    best, last = (load_model(tmp_path / f"{name}.ckpt").state_dict() for name in ("best", "last"))
    changed = {name.split(".")[0] for name in best if not torch.equal(best[name], last[name])}
    assert changed == {"forecaster"}
    assert "spectrum layers" in refusal("train", "fit.forecast_batches=1", f"output={tmp_path}/b")


def test_the_saved_judge_has_learned_its_training_links_and_has_the_logged_score(tmp_path):
    keys = {"irs_shape": 16, "ms_shape": 2, "bs_shape": 4, "K_I": 10, "K_P": 2, "direct_db": 0}
    keys["angles"] = "clustered"
    with (
        mock.patch.multiple(judge, _STEPS_PER_SCENARIO=60, _BATCH=16),
        mock.patch("krosbl_torch.simulation.survey.training_keys", return_value=keys),
        mock.patch.object(judge, "learn_verdict", wraps=judge.learn_verdict) as train,
    ):
        run("train", "experiment=judge", "fit.steps=2", "seed=4", f"output={tmp_path}")
    training, held_out = train.call_args.args[1:3]
    saved = load_model(tmp_path / "judge.ckpt")
    before, after = (judge.scores_of(referee, training) for referee in (Referee(), saved))
    assert after["regret"] < before["regret"]
    assert sum(after.values()) < sum(before.values()) / 2
    assert "already holds a judge" in refusal("train", "experiment=judge", f"output={tmp_path}")
    with mock.patch.multiple(judge, _BATCH=4, fitted=mock.Mock(), examples_of=lambda *_: held_out):
        more = f"fit.start={tmp_path}/judge.ckpt", "fit.steps=2", "seed=4"
        run("train", *more, f"output={tmp_path}/on")
    logged = scalars(tmp_path)["validation/regret"][120]
    assert scalars(tmp_path / "on")["validation/regret"][0] == pytest.approx(logged, abs=1e-4)
    assert judge.scores_of(saved, held_out)["regret"] == pytest.approx(logged, abs=1e-4)
