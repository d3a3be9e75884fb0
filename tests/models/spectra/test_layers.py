"""The spectrum layers as a method."""

import pytest
import torch

from krosbl_torch import estimate_channel, load_model, nmse, simulate
from krosbl_torch.core import trees
from krosbl_torch.models.spectra.network import SpectrumNetwork
from krosbl_torch.models.spectra.view import SpectrumView
from krosbl_torch.physics.arguments import checked_measurement
from tests.helpers import distance, mean_db
from tests.warned import undiagnosed

pytestmark = pytest.mark.filterwarnings("error::krosbl_torch.KroSBLWarning")

RICH = {"angles": "rich", "irs_shape": (6, 6), "ms_shape": 2, "bs_shape": 8, "K_I": 16, "K_P": 2}
RICH |= {"pilots": "dft", "settings": "two-bit"}


def estimate(link, method="unfolded-spectra", by=estimate_channel, **options):
    told = {"irs_shape": (6, 6), "frequencies": link.frequencies, "combiner": link.combiner}
    return by(link.Y.cfloat(), link.X, link.Theta, None, method, **told | options)


def error(link, *method, **options):
    return mean_db(estimate(link, *method, **options).cascaded, link.cascaded)


def test_training_beats_the_classical_layers_and_the_paths_and_knows_its_error():
    link = simulate(12, 20, **RICH)
    found = estimate(link, by=undiagnosed)
    trained = mean_db(found.cascaded, link.cascaded)
    others = [error(link, name, by=undiagnosed) for name in ("spectra", "unfolded-paths")]
    assert trained < min(others) - 1
    assert 0.5 < (found.predicted_nmse / nmse(found.cascaded, link.cascaded)).median() < 2
    assert error(link, "auto") < trained + 0.3
    torch.testing.assert_close(found.spectra[0].sum((1, 2)), torch.ones(12))


def test_the_classical_stack_has_no_parameters_and_training_starts_near_it():
    assert not list(SpectrumNetwork().parameters())
    link = simulate(4, 20, **RICH)
    fresh = error(link, SpectrumNetwork(learnable=True).requires_grad_(False))
    assert fresh == pytest.approx(error(link, "spectra"), abs=0.1)


@pytest.mark.usefixtures("in_double")
def test_a_batch_gives_what_its_members_give_alone():
    Y, X, Theta, *_ = simulate(3, 15, **RICH)
    options = {"method": "unfolded-spectra", "irs_shape": (6, 6)}
    together = estimate_channel(Y, X, Theta, **options).cascaded
    assert distance(estimate_channel(Y[1], X[1], Theta[1], **options).cascaded, together[1]) < 1e-8


def test_a_layer_reads_no_value():
    """Tensors on the device `meta` have shapes and no values."""
    pilots = checked_measurement(*simulate(2, **RICH)[:3], None, [(6, 6), None, None], 0.5)[0]
    view = SpectrumView.of(pilots)
    tensors = {k: v.to("meta") for k, v in view._asdict().items() if torch.is_tensor(v)}
    tensors["settings"] = trees.each(lambda tensor: tensor.to("meta"), view.settings)
    links = SpectrumNetwork(2, learnable=True).to("meta").unfold(view._replace(**tensors)).state
    assert links.user.mean.is_meta
    assert links.user.mean.shape[-2:] == (2, 36)


def test_gradients_reach_every_parameter():
    network, link = load_model("unfolded-spectra").requires_grad_(), simulate(1, 15, **RICH)
    found = estimate(link, network, by=undiagnosed)
    (nmse(found.cascaded, link.cascaded) + found.predicted_nmse).sum().backward()
    unread = network.layers[-1].offsets  # they shape the last spectra, which no layer reads
    for name, weight in network.named_parameters():
        assert weight is unread or (weight.grad.isfinite().all() and weight.grad.any()), name


def test_rayleigh_links_are_estimated_as_well_as_by_als():
    link = simulate(4, 15, **RICH | {"angles": "rayleigh", "irs_shape": 8, "ms_shape": 8, "K_P": 8})
    spectra, auto, als, ls = (
        error(link, name, irs_shape=8) for name in ("unfolded-spectra", "auto", "als", "ls")
    )
    assert max(spectra, auto) < min(als + 0.5, ls - 4)


def test_users_and_subcarriers_help_each_other():
    users = simulate(6, 10, **RICH, users=6)
    assert error(users, by=undiagnosed, shared_link=True) < error(users, by=undiagnosed) - 0.5
    band = simulate(3, 10, **RICH, subcarriers=4)
    alone = band._replace(X=band.X[:, None], Theta=band.Theta[:, None])
    assert error(band, by=undiagnosed) < error(alone, by=undiagnosed, frequencies=None)


def test_a_direct_path_and_a_combiner():
    link = simulate(4, 25, **RICH | {"K_I": 32}, direct_db=5, rf_chains=7, line_of_sight=1)
    found = estimate(link)
    assert mean_db(found.cascaded, link.cascaded) < -12
    assert distance(found.direct, link.direct) < 0.3
