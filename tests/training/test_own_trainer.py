"""The module and the data under a Trainer of the user's own."""

import inspect
import math

import pytest
import torch
import yaml
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import GradientAccumulationScheduler, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from torch.nn.utils import parameters_to_vector

from krosbl_torch import KroSBL, KroSBLError, nmse
from krosbl_torch.training import ChannelDataModule, UnfoldingModule
from tests.commands import ROOT
from tests.helpers import scalars, sparse_problem

pytestmark = [
    pytest.mark.usefixtures("in_tmp_path"),
    pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*LeafSpec"),
]

TINY = {"irs_shape": 8, "bs_shape": 4, "ms_shape": 2, "K_I": 6, "K_P": 2, "N": 4}


def parts(snr_db=(0, 30), **arguments):
    data = ChannelDataModule(TINY, batch_size=2, held_out=2, snr_db=snr_db)
    return UnfoldingModule({"layers": 1, "grid": 4}, data.scenario, **arguments), data


class Log(Callback):
    def __init__(self):
        self.noises, self.validated = [], []

    def on_train_batch_end(self, trainer, module, loss, batch, index):
        self.noises.append(batch.draw.noise.flatten()[0].item())

    def on_validation_end(self, trainer, module):
        self.validated.append(trainer.global_step)


def trainer_with(*callbacks, **options):
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    quiet["accelerator"] = "cpu"
    return Trainer(callbacks=list(callbacks), num_sanity_val_steps=0, **quiet | options)


@pytest.fixture
def rates(monkeypatch):
    """The learning rate with which Adam takes each step."""
    taken, step = [], torch.optim.Adam.step

    def spy(optimizer, closure):
        loss = step(optimizer, closure)
        taken.append(optimizer.param_groups[0]["lr"])
        return loss

    monkeypatch.setattr(torch.optim.Adam, "step", spy)
    return taken


def test_a_plain_trainer_trains_validates_resumes_and_predicts(rates):
    (module, data), first = parts(), Trainer(max_steps=3, accelerator="cpu")
    first.fit(module, data)
    assert first.callback_metrics["validation/loss"].isfinite()
    assert parameters_to_vector(module.parameters()).all()

    (resumed, data), second = parts(), Trainer(max_steps=6, accelerator="cpu")
    second.fit(resumed, data, ckpt_path=first.checkpoint_callback.best_model_path)
    assert second.global_step == len(rates) == 6
    assert rates[4] == pytest.approx(0.02 * (1 + math.cos(math.pi * 4 / 6)) / 2)
    (estimate,) = second.predict(resumed, data)
    batch = data.batch("test", 0)
    truth = batch.draw.at(0).cascaded
    assert nmse(estimate, truth) == pytest.approx(resumed.errors(batch).detach(), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "validated"),
    [
        ({"max_steps": 7}, [3, 6, 7]),
        ({"max_epochs": 2}, [3, 6]),
        ({"max_steps": 4, "accumulate_grad_batches": 2}, [3, 4]),
        ({"max_steps": 8, "val_check_interval": 4}, [4, 8]),
        ({"max_epochs": 2, "val_check_interval": 4}, [4, 8]),
        ({"max_epochs": 2, "limit_train_batches": 4}, [4, 8]),
    ],
)
def test_validation_and_the_decay_follow_the_trainer(options, validated, rates, monkeypatch):
    monkeypatch.setattr("krosbl_torch.training.schedule.EPOCH_STEPS", 3)
    trainer_with(log := Log(), **options).fit(*parts(steps=2))
    assert log.validated == validated
    steps = validated[-1]
    assert rates == pytest.approx(
        [0.01 * (1 + math.cos(math.pi * t / steps)) for t in range(steps)]
    )


@pytest.mark.parametrize("every", [3, 4])
def test_resuming_at_an_epochs_end_or_within_one_gives_the_same_weights(every, monkeypatch):
    monkeypatch.setattr("krosbl_torch.training.schedule.EPOCH_STEPS", 3)
    (whole, data), (resumed, _) = parts(), parts()
    when = {"every_n_train_steps": every} if every == 4 else {}
    saver = ModelCheckpoint(".", "{step}", save_top_k=-1, auto_insert_metric_name=False, **when)
    options = {"max_steps": 7, "precision": "64-true", "accumulate_grad_batches": 2}
    trainer_with(saver, **options).fit(whole, data)
    trainer_with(**options).fit(resumed, data, ckpt_path=f"{every}.ckpt")
    assert torch.equal(*(parameters_to_vector(m.parameters()) for m in (whole, resumed)))


def test_a_rate_that_a_callback_sets_is_kept(rates):
    class Halve(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 1:
                trainer.optimizers[0].param_groups[0]["lr"] /= 2

    trainer_with(Halve(), max_steps=3).fit(*parts(learning_rate=0.08))
    assert rates == pytest.approx([0.08, 0.03, 0.01])


@pytest.mark.parametrize(("limit", "norm"), [(None, 1), (3, 3)])
def test_the_trainers_clipping_replaces_ours(limit, norm):
    module, data = parts()
    trainer = trainer_with(max_steps=1, gradient_clip_val=limit)
    for parameter in module.parameters():
        parameter.register_hook(lambda grad: 1e6 * grad)
    trainer.fit(module, data)
    (state,) = trainer.optimizers[0].state.values()
    assert state["exp_avg"].norm() == pytest.approx(0.1 * norm, rel=1e-3)


def test_accumulation_never_repeats_a_batch():
    changing = GradientAccumulationScheduler({0: 4, 1: 1})
    trainer_with(log := Log(), changing, max_epochs=3, limit_train_batches=4).fit(*parts())
    assert len(set(log.noises)) == len(log.noises) == 12


def test_a_plain_trainer_logs_the_untrained_twin_and_the_damping_of_tied_layers():
    data = ChannelDataModule(TINY, batch_size=2, held_out=2)
    module = UnfoldingModule({"layers": 3, "grid": 4, "tied": True})
    logger = TensorBoardLogger("runs")
    Trainer(max_steps=2, accelerator="cpu", logger=logger).fit(module, data)
    trained, untrained = scalars(logger.log_dir), scalars(f"{logger.log_dir}/untrained")
    assert trained["validation/loss"].keys() == untrained["validation/loss"].keys()
    alpha = module.network.layers[0].log_damping[0].exp().item()
    assert trained["damping/irs_against_layer"] == pytest.approx(dict.fromkeys([1, 2, 3], alpha))
    assert untrained["damping/irs_against_layer"] == {1: 1, 2: 1, 3: 1}


def test_the_untrained_score_is_that_of_the_data_at_hand():
    (module, weak), (fresh, strong) = parts((0, 0)), parts((30, 30))
    trainer = trainer_with()
    first, second, right = (
        trainer.validate(*pair, verbose=False)[0]["validation/untrained_mean_nmse_db"]
        for pair in ((module, weak), (module, strong), (fresh, strong))
    )
    assert second == right < first - 3


def test_a_checkpoint_rebuilds_the_module_and_imports_nothing():
    module, data = parts(learning_rate=0.05, tail=0.3, learn_design=True)
    trainer = trainer_with(max_steps=2, precision="64-true")
    trainer.fit(module, data)
    checkpoint = torch.load(trainer.checkpoint_callback.best_model_path, weights_only=True)
    torch.save(checkpoint | {"hyper_parameters": {"_instantiator": "os.abort"}}, "odd.ckpt")
    again = UnfoldingModule.load_from_checkpoint("odd.ckpt")
    assert (again.learning_rate, again.tail) == (0.05, 0.3)
    assert torch.equal(*(m.errors(data.batch("test", 0)) for m in (again, module)))
    shipped = UnfoldingModule.load_from_checkpoint("unfolded", learning_rate=0.001)
    assert (len(shipped.network.layers), shipped.learning_rate) == (5, 0.001)


def test_the_defaults_are_the_configs():
    fit = yaml.safe_load((ROOT / "conf/train.yaml").read_text())["fit"]
    defaults = {
        name: list(p.default) if isinstance(p.default, tuple) else p.default
        for kind in (UnfoldingModule, ChannelDataModule)
        for name, p in inspect.signature(kind).parameters.items()
    }
    for key in fit.keys() - {"steps", "validate_every", "forecast_batches"}:  # which are the run's
        assert defaults[key] == fit[key], key


def test_the_loss_by_hand():
    errors, snr_db = torch.tensor([1e-2, 4e-4]), torch.tensor([0.0, 20.0])  # 1 and 4 times typical
    assert parts(tail=0.5)[0].loss(errors, snr_db) == pytest.approx((0 + 2) / 2)
    assert parts(tail=0)[0].loss(errors, snr_db) == pytest.approx(math.log(2e-3))


def test_a_trained_network_has_exact_gradients_again():
    network = KroSBL(2, "fixed-point", "matched", learnable=True).double()
    trainer_with(max_steps=1).fit(UnfoldingModule(network), parts()[1])
    y, factors, noise_var = sparse_problem(1)
    assert torch.autograd.gradcheck(
        lambda noise: 1e6 * network(y, factors, noise).mean.abs().sum(),
        noise_var.requires_grad_(),
        eps=1e-8,
    )


def test_mixed_precision_is_refused():
    with pytest.raises(KroSBLError, match="32-true, 64-true"):
        trainer_with(max_steps=1, precision="bf16-mixed").fit(*parts())
