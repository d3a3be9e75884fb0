"""`auto` never loses to a simpler method: the grid, least squares or alternating least squares."""

import math

import pytest
import torch

from krosbl_torch import nmse, simulate
from krosbl_torch.estimation.on_grid import may_lie_on_grid
from krosbl_torch.estimation.precision import in_least_precision
from krosbl_torch.physics.arguments import checked_measurement
from krosbl_torch.result import ChannelEstimate
from tests.helpers import distance, mean_db
from tests.warned import undiagnosed

ONE = {"ms_shape": 1, "bs_shape": 1, "K_P": 1}


def both(link, other, known=False, **told):
    given = (*link[:3], link.noise_var if known else None)
    found = [undiagnosed(*given, method, **told) for method in ("auto", other)]
    return found[0], *(mean_db(each.cascaded, link.cascaded) for each in found)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize(
    "keys",
    [
        {"angles": "rayleigh", "settings": "dft", "K_I": 16},
        {"angles": "rayleigh", "settings": "on-off", "K_I": 16, "bs_shape": 4},
        {"angles": "rician", "settings": "hadamard", "K_I": 32},
        {"angles": "continuous", "settings": "dft", "K_I": 16},
        {"angles": "rician", "settings": "hadamard", "K_I": 16, "subcarriers": 4, "bandwidth": 1e6},
    ],
)
def test_it_keeps_what_least_squares_keeps(keys, known):
    link = simulate(4, 30, irs_shape=16, seed=3, **ONE | keys)
    _, ours, theirs = both(link, "ls", known, theta_as="coefficients", frequencies=link.frequencies)
    assert ours < theirs + 0.5


def test_a_given_noise_keeps_the_gain_of_structure():
    keys = {"angles": "continuous", "P_ms": 3, "P_bs": 1, "settings": "dft", "K_I": 64}
    _, ours, theirs = both(simulate(8, 10, irs_shape=64, **ONE, **keys), "ls", known=True)
    assert ours < theirs - 9


def test_spare_settings_show_the_noise():
    link = simulate(4, 20, irs_shape=8, K_I=72, angles="rayleigh", **ONE)
    found = undiagnosed(*link[:3])
    assert (found.noise_var / link.noise_var).tolist() == pytest.approx([1] * 4, abs=0.35)


def test_on_the_papers_grid_it_is_the_grid_and_lists_its_paths():
    link = simulate(16, 15, seed=3)
    found, ours, theirs = both(link, "unfolded")
    assert ours == pytest.approx(theirs, abs=0.1)
    surface, ms, bs = (
        torch.exp(1j * math.pi * sign * torch.arange(size) * cosines)
        for sign, size, cosines in zip((1, -1, 1), (256, 6, 16), found.paths[2:], strict=True)
    )
    summed = torch.einsum("np,npl,npm,npb->nmbl", found.paths.gains, surface, ms, bs)
    assert distance(summed.flatten(1, 2), found.cascaded) < 2e-3


@pytest.mark.parametrize(("key", "size"), [("K_I", 400), ("bs_shape", 400), ("bs_shape", 64)])
def test_the_grid_is_tried_only_where_it_is_cheap(key, size):
    pilots = checked_measurement(*simulate(1, 20, **{key: size})[:4], [None] * 3, 0.5)[0]
    assert may_lie_on_grid(pilots) == (size == 64)


def test_rayleigh_links_of_few_settings_get_alternating_least_squares():
    sizes = {"irs_shape": 16, "ms_shape": 2, "bs_shape": 8, "K_P": 2, "K_I": 12, "pilots": "dft"}
    found, ours, theirs = both(simulate(4, 25, angles="rayleigh", **sizes), "als")
    assert ours < theirs + 0.5 < -10
    assert not found.blend.any()  # no discarded fit is reported
    assert not found.paths.gains.any()


def test_noise_in_spare_pilots_does_not_make_the_links_seem_identifiable():
    link = simulate(1, -5, angles="rayleigh", irs_shape=16, ms_shape=2, K_P=6, K_I=8)
    assert undiagnosed(*link[:3]).predicted_nmse > 0.5


def test_faulty_elements_are_found_and_the_others_have_a_gain_of_one():
    keys = {"angles": "continuous", "P_ms": 2, "P_bs": 1, "settings": "two-bit", "K_I": 100}
    link, gains = simulate(1, 300, irs_shape=128, **ONE, **keys), torch.ones(128) + 0j
    gains[[20, 77]] = torch.tensor([0, -1j])
    Y = ((link.cascaded * gains) @ link.Theta).mT.unsqueeze(-1) * link.X
    noise = torch.randn(Y.shape, dtype=Y.dtype, generator=torch.Generator().manual_seed(0))
    found = undiagnosed(Y + 0.02 * Y.std() * noise, link.X, link.Theta)
    assert (found.element_gains[0] != 1).nonzero().flatten().tolist() == [20, 77]
    assert (found.element_gains[0] - gains).abs().max() < 0.25


def test_single_precision_serves_only_where_the_noise_hides_its_rounding():
    Y, X, Theta, noise_var, _ = simulate(4, 20, irs_shape=8, K_I=4)
    Y[3] *= 1e-30
    pilots = checked_measurement(
        Y, X, Theta, noise_var * torch.tensor([1, 1e-6, 1, 1e-60]), [None] * 3, 0.5
    )[0]

    def fit(some):
        bits = torch.full((len(some),), 8 * some.Y.itemsize)
        turns_out = some.noise_var * torch.where(
            some.Y[:, 0, 0, 0, 0] == Y[2, 0, 0, 0].cfloat(), 0, 1
        )
        return ChannelEstimate(some.Y, turns_out, iterations=bits)

    found = in_least_precision(fit, pilots)
    assert found.iterations.tolist() == [64, 128, 128, 128]
    assert found.cascaded.dtype == torch.complex128


@pytest.mark.parametrize("K_I", [17, 22])
def test_errors_in_the_settings_are_not_taken_for_scattering(K_I):
    """With about a setting for each element, `als` absorbs such errors and still expects none."""
    keys = {"irs_shape": (4, 4), "ms_shape": 2, "K_P": 2, "bs_shape": 8, "pilots": "dft"}
    link = simulate(4, 35, angles="clustered", K_I=K_I, switching_error=0.3, **keys)
    found, plain = (undiagnosed(*link[:4], method, irs_shape=(4, 4)) for method in ("auto", "als"))
    errors = nmse(found.cascaded, link.cascaded)
    assert (errors / nmse(plain.cascaded, link.cascaded)).log10().mean() < -0.3
    assert (errors / found.predicted_nmse).log10().mean() < 0.5
