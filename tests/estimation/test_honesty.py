"""An answer is right, or it says that it may not be. So is a gradient."""

import pytest
import torch

from benchmarks.search import survey
from krosbl_torch import KroSBLWarning, estimate_channel, fit_site, nmse, simulate
from tests.helpers import mean_db
from tests.warned import undiagnosed

pytestmark = pytest.mark.filterwarnings("error::krosbl_torch.KroSBLWarning")

SMALL = {"angles": "continuous", "irs_shape": (4, 4), "ms_shape": 2, "bs_shape": 4, "K_I": 16}
SMALL |= {"K_P": 2, "pilots": "dft"}


def test_random_links_are_right_or_loud():
    errors, warned, asked = survey(11, seed=1)
    assert (errors > 0.2).any()
    assert warned[errors > 0.2].all()
    assert (errors < 0.03).any()
    assert not (warned & ~asked)[errors < 0.03].any()


def test_a_combiner_of_subarrays_is_named():
    Y, X, Theta, *_ = simulate(2, 25, **SMALL | {"bs_shape": 8})
    W = torch.eye(8).view(4, 2, 8).sum(1).cdouble()
    with pytest.warns(KroSBLWarning, match="combiner is aliased"):
        found = estimate_channel(W @ Y, X, Theta, irs_shape=(4, 4), combiner=W)
    assert found.predicted_nmse.min() > 0.1


def test_pilots_from_every_second_antenna_are_named():
    _, _, Theta, _, truth = simulate(2, **SMALL | {"ms_shape": 4})
    X = torch.eye(4).cdouble()[:, ::2]
    Y = (truth @ Theta).mT.reshape(2, 16, 4, 4).mT @ X
    with pytest.warns(KroSBLWarning, match="pilots X are aliased"):
        assert estimate_channel(Y, X, Theta, irs_shape=(4, 4)).predicted_nmse.min() > 0.1


def test_a_site_invents_no_errors_and_keeps_its_shape():
    Y, X, Theta, _, truth = simulate(8, 25, **SMALL, users=8)
    site = fit_site(Y[2:], X[2:], Theta[2:], irs_shape=(4, 4), progress=False)
    assert torch.equal(site.element_gains, torch.ones_like(site.element_gains))
    assert mean_db(estimate_channel(Y[:2], X[:2], Theta[:2], method=site).cascaded, truth[:2]) < -30
    rows_in_pairs = Theta[0].view(4, 4, 16)[::2].repeat_interleave(2, 0).view(16, 16)
    Y = (truth[0] @ rows_in_pairs).mT.reshape(16, 2, 4).mT @ X[0]
    with pytest.warns(KroSBLWarning, match="settings are aliased"):
        assert estimate_channel(Y, X[0], rows_in_pairs, method=site).predicted_nmse > 0.1


def test_a_site_learns_what_the_states_reflect():
    keys = SMALL | {"irs_shape": 32, "settings": "two-bit", "users": 8, "P_ms": 2, "P_bs": 2}
    link, clean = (
        simulate(8, 30, **keys, state_error_deg=20),
        simulate(8, 99, **keys, state_error_deg=20),
    )
    site = fit_site(*(tensor[2:] for tensor in link[:3]), progress=False)
    errors = []
    # Each is fitted to 12 settings, and asked for the last one.
    for estimate, method in [(estimate_channel, site), (undiagnosed, "unfolded-paths")]:
        found = estimate(link.Y[0, :12], link.X[0], link.Theta[0, :, :12], method=method)
        errors.append(nmse(found.channel(link.Theta[0, :, -1]) @ link.X[0], clean.Y[0, -1]))
    assert errors[0] < min(0.003, errors[1] / 10)


def test_a_site_keeps_a_rich_link():
    keys = SMALL | {"angles": "rich", "line_of_sight": 0, "irs_shape": (6, 6), "bs_shape": 8}
    Y, X, Theta, _, truth = simulate(12, 25, **keys | {"K_I": 10}, users=12)
    site = fit_site(Y[4:], X[4:], Theta[4:], irs_shape=(6, 6), progress=False)
    with_site, alone = (
        undiagnosed(Y[:4], X[:4], Theta[:4], method=method, irs_shape=(6, 6)).cascaded
        for method in (site, "auto")
    )
    assert mean_db(with_site, truth[:4]) < mean_db(alone, truth[:4])


def test_at_keeps_what_is_not_paths_and_admits_a_gap():
    rich = simulate(1, 25, **SMALL | {"angles": "rayleigh", "irs_shape": 8}, subcarriers=4)
    found = estimate_channel(*rich[:3], frequencies=rich.frequencies)
    assert nmse(found.at(rich.frequencies).cascaded, found.cascaded).max() < 1e-4
    link, sent = simulate(1, 25, **SMALL, subcarriers=128, bandwidth=4e8), [0, 1, 2, 126, 127]
    told = {"irs_shape": (4, 4), "frequencies": link.frequencies[sent]}
    found = estimate_channel(link.Y[:, sent], link.X, link.Theta, **told)
    with pytest.warns(KroSBLWarning, match="do not reach"):
        assert found.at(link.frequencies).predicted_nmse > 0.1


def test_tones_do_not_average_away_an_error_of_each_setting():
    keys = {"irs_shape": 24, "ms_shape": 1, "bs_shape": 1, "K_P": 1, "P_ms": 1, "P_bs": 1}
    link = simulate(8, 30, **SMALL | keys | {"K_I": 17}, subcarriers=8, switching_error=0.2)
    band = undiagnosed(*link[:3], frequencies=link.frequencies)
    one = undiagnosed(link.Y[:, 4], link.X, link.Theta)
    errors = [nmse(H, link.cascaded[:, 4]) for H in (band.cascaded[:, 4], one.cascaded)]
    assert errors[0].median() < 1.3 * errors[1].median()
    assert (band.predicted_nmse / errors[0]).median() > 0.3


@pytest.mark.usefixtures("in_double")
@pytest.mark.parametrize("method", ["unfolded-paths", "unfolded-spectra", "auto", "ls", "unfolded"])
@pytest.mark.parametrize(
    "keys", [{}, {"direct_db": 5, "rf_chains": 3}, {"subcarriers": 2, "direct_db": 0, "users": 2}]
)
def test_each_gradient_is_right_or_absent(method, keys):
    link = simulate(2, 25, **SMALL | {"irs_shape": 8, "K_I": 10, "P_ms": 2, "P_bs": 1}, **keys)
    given = {
        "Y": link.Y,
        "X": link.X,
        "Theta": link.Theta,
        "weights": torch.arange(5.0, 15).double(),
    }
    given |= {"combiner": link.combiner} if "rf_chains" in keys else {}
    given |= {"noise_var": link.noise_var} if keys else {}
    told = {"method": method, "frequencies": link.frequencies, "direct": "direct_db" in keys}
    told["shared_link"] = "users" in keys and "-" in method

    def fields(step, estimate):
        generator = torch.Generator().manual_seed(0)

        def random(like):
            return torch.randn(like.shape, dtype=like.dtype, generator=generator)

        found = estimate(**{k: v * (1 + step * random(v)) for k, v in given.items()}, **told)
        values = [*vars(found).values(), *(found.paths or ()), *(found.gammas or ())]
        values += [*(found.spectra or ()), found.channel(link.Theta[..., 0].detach())]
        values = [
            v for v in values if torch.is_tensor(v) and (v.is_floating_point() or v.is_complex())
        ]
        return [(value * random(value)).sum().real for value in values]

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    values = fields(step, undiagnosed if keys else estimate_channel)
    followed = [(i, value) for i, value in enumerate(values) if value.requires_grad]
    if method == "auto":  # it passes none, but may hand back the noise variance that it was given
        assert [i for i, _ in followed] in ([], [1])
    else:
        assert followed[0][0] == 0  # the cascaded channel
    ahead, behind = (fields(h, undiagnosed) if followed else () for h in (1e-7, -1e-7))
    for i, value in followed:
        (slope,) = torch.autograd.grad(value, step, retain_graph=True, materialize_grads=True)
        assert slope.item() == pytest.approx(
            (ahead[i] - behind[i]).item() / 2e-7, rel=0.01, abs=1e-6
        )


@pytest.mark.parametrize("method", ["unfolded-paths", "unfolded-spectra"])
def test_an_empty_batch_passes_at_and_backward(method):
    link = simulate(1, **SMALL, subcarriers=2)
    Y = link.Y[:0].requires_grad_()
    found = estimate_channel(
        Y, link.X[0], link.Theta[0], None, method, frequencies=link.frequencies
    )
    assert found.at(link.frequencies[:1]).cascaded.shape == (0, 1, 8, 16)
    found.cascaded.abs().sum().backward()
    assert Y.grad.shape == Y.shape
