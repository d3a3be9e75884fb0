"""Training under pilots and combiners that change with the setting."""

import pytest

from krosbl_torch.training import ChannelDataModule, UnfoldingModule
from tests.commands import QUICK, refusal

ANALOG = {"irs_shape": 8, "ms_shape": 2, "bs_shape": 4, "K_I": 48, "K_P": 1, "rf_chains": 2}
ANALOG |= {"angles": "sparse", "P_ms": 1, "P_bs": 1, "direct_db": 0}
ANALOG |= {"x_as": "per_setting", "combiner_as": "per_setting"}


@pytest.mark.parametrize("kind", ["paths", "spectra"])
def test_a_network_fits_a_batch_and_has_a_gradient(kind):
    batch = ChannelDataModule(ANALOG, batch_size=2, snr_db=(20, 20)).batch("train", 0).to("cpu")
    module = UnfoldingModule({"kind": kind, "layers": 4})
    errors = module.errors(batch)
    assert (errors < 0.1).all()
    module.loss(errors, batch.snr_db).backward()
    gradients = [weight.grad for weight in module.parameters() if weight.grad is not None]
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert any(gradient.any() for gradient in gradients)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "cannot take data.x_as"),
        (["model.kind=paths", "model.grid=18", "fit.learn_design=true"], "leave out data.x_as"),
        (["fit.chosen=2"], "none with x_as"),
    ],
)
def test_what_cannot_be_trained_is_refused_before_the_run(arguments, message, tmp_path):
    arguments = [*QUICK, "data.x_as=per_setting", *arguments, f"output={tmp_path}"]
    assert message in refusal("train", *arguments)
    assert not list(tmp_path.glob("*.ckpt"))
