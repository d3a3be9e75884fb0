"""What the settings cannot decide is admitted, and a remedy is advised only if it holds."""

import pytest
import torch

from krosbl_torch import KroSBLWarning, estimate_channel, nmse, simulate
from krosbl_torch.core.streams import seeded
from krosbl_torch.estimation import pipeline
from krosbl_torch.estimation.diagnosis.case import Case, Doubt
from krosbl_torch.estimation.methods import METHODS
from krosbl_torch.physics.aliasing import twin_error
from krosbl_torch.physics.arguments import checked_measurement
from krosbl_torch.physics.projections import can_mimic_a_constant
from krosbl_torch.result import ChannelEstimate

pytestmark = pytest.mark.filterwarnings("error::krosbl_torch.KroSBLWarning")

SCALAR = {"angles": "continuous", "irs_shape": 8, "ms_shape": 1, "bs_shape": 1, "K_P": 1}
SCALAR |= {"P_ms": 2, "P_bs": 1, "K_I": 8}
DFT = torch.fft.fft(torch.eye(16).cdouble())[:8]
RANDOM = 1j ** torch.randint(4, (8, 16), generator=seeded(0, "test"))


def measurement(link, **options):
    return checked_measurement(*link[:3], None, [None] * 3, 0.5, **options)[0].to(torch.complex64)


@pytest.mark.parametrize(
    ("Theta", "free", "conjugate", "hidden"),
    [
        (torch.eye(8), False, False, True),
        (DFT, True, False, True),
        (DFT, False, False, False),
        (RANDOM**2, True, True, True),
        (RANDOM**2, True, False, False),
        (RANDOM, True, True, False),
    ],
)
def test_which_settings_hide_a_twin(Theta, free, conjugate, hidden):
    h = torch.randn(1, 8, dtype=torch.complex128, generator=seeded(1, "test"))
    error = twin_error(Theta[None].cdouble(), h, torch.tensor([free]), conjugate)
    assert error > 0.3 if hidden else error == 0


def test_one_path_is_its_own_twin_under_beams():
    path = torch.exp(0.7j * torch.arange(8.0))[None]
    assert twin_error(DFT[None], path, torch.tensor([True]), False) < 1e-6


def test_drift_under_on_off_settings_is_admitted():
    link = simulate(1, 30, **SCALAR | {"bs_shape": 3}, settings="on-off", frequency_offset_deg=40)
    told = {"drift": "phase", "theta_as": "coefficients", "diagnose": False}
    assert estimate_channel(*link[:3], None, "unfolded-paths", **told).predicted_nmse > 0.3


@pytest.mark.parametrize("settings", ["dft", "on-off"])
def test_a_direct_path_that_the_surface_can_mimic_is_admitted(settings):
    Y, X, Theta, _, truth = simulate(1, 30, **SCALAR | {"angles": "rayleigh"}, settings=settings)
    Y = Y + 3 * Y.abs().mean()
    assert can_mimic_a_constant(Theta)
    assert not can_mimic_a_constant(DFT[None, 1:])
    if settings == "on-off":
        with pytest.warns(KroSBLWarning, match="direct=True or direct=False"):
            found = estimate_channel(Y, X, Theta, theta_as="coefficients")
        assert found.predicted_nmse > max(0.1, nmse(found.cascaded, truth) / 2)


def test_square_settings_do_not_hide_a_fault_in_a_huge_channel():
    link = simulate(1, 60, **SCALAR | {"irs_shape": 32, "bs_shape": 4, "K_I": 32})
    turns = torch.randn(32, 1, 1, dtype=torch.complex128, generator=seeded(0, "test")).sgn()
    right, wrong = (
        estimate_channel(Y, *link[1:3], direct=False, diagnose=False).predicted_nmse
        for Y in (link.Y, link.Y * turns)
    )
    assert right < 0.01
    assert wrong > 0.1


def test_few_numbers_admit_what_they_cannot_tell_from_noise():
    keys = SCALAR | {"irs_shape": 24, "K_I": 10, "P_ms": 1, "angles": "rician", "k_factor_db": 18}
    link = simulate(2, 60, **keys)
    found = estimate_channel(link.Y.cfloat(), *link[1:3], diagnose=False)
    assert (found.predicted_nmse > nmse(found.cascaded, link.cascaded) / 2).all()


def test_whole_numbers_are_checked_like_any_others():
    Y, X, Theta, *_ = simulate(1, 40, **SCALAR | {"K_I": 12})
    for direct in (None, False):
        found = estimate_channel(Y, X, Theta.real.sign().long(), direct=direct)
        assert found.predicted_nmse < 0.01


def test_square_settings_ask_for_the_noise():
    Y, X, Theta, noise_var, _ = simulate(1, 30, **SCALAR, settings="dft")
    with pytest.warns(KroSBLWarning, match="noise_var would do better"):
        estimate_channel(Y, X, Theta)
    estimate_channel(Y, X, Theta, noise_var)


def test_a_remedy_that_only_fits_its_own_settings_is_not_advised(monkeypatch):
    def boastful(_, pilots, method):
        """It has learned nothing that other settings would confirm, and forecasts no error."""
        cascaded = torch.randn(1, 1, 1, 8, dtype=torch.complex64, generator=generator)
        return ChannelEstimate(cascaded, None, torch.zeros(1))

    pilots, generator = measurement(simulate(1, 30, **SCALAR | {"K_I": 16})), seeded(0, "test")
    method = METHODS["auto"].bind()
    estimate = pipeline.run(method, pilots, torch.complex64)
    case = Case(method, pilots, estimate, torch.arange(1), Doubt.WRONG, True, False)
    assert case.confirming_refit(pilots, 0.5)
    monkeypatch.setattr(Case, "fit", boastful)
    assert case.confirming_refit(pilots, 0.5) is None


def test_too_few_chains_are_named():
    link = simulate(1, 20, **SCALAR | {"angles": "rayleigh", "bs_shape": 8, "K_I": 12}, rf_chains=2)
    with pytest.warns(KroSBLWarning, match="combiner"):
        estimate_channel(link.Y.cfloat(), *link[1:4], combiner=link.combiner)


def test_a_log_of_single_flips_keeps_its_direct_path():
    """Such settings have so much in common that paths can pass for the direct one."""
    generator = seeded(6, "test")
    h, kept = torch.exp(1.1j * torch.arange(24.0)), torch.randn(24, generator=generator).sign()
    Theta = kept.unsqueeze(1) * (1 - 2 * torch.ones(24, 25).triu(1))
    Y = (6 + h @ Theta.cfloat()).abs() + 0.05 * torch.randn(25, generator=generator)
    found = estimate_channel(
        Y.view(25, 1, 1), [[1]], Theta, None, "unfolded-paths", y_as="amplitude", diagnose=False
    )
    assert found.direct.abs().item() == pytest.approx(6, rel=0.2)


def test_motion_is_named_and_then_not_blamed_on_the_radio():
    keys = {"irs_shape": 32, "bs_shape": 4, "K_I": 24, "P_ms": 3, "frames": 24, "speed": 0.05}
    link = simulate(1, 25, **SCALAR | keys)
    with pytest.warns(KroSBLWarning, match="times="):
        estimate_channel(link.Y.cfloat(), *link[1:3])
    assert estimate_channel(link.Y.cfloat(), *link[1:3], times=link.times).predicted_nmse < 0.1


def test_gains_that_were_found_with_too_few_paths_are_doubted():
    sizes = {"irs_shape": 16, "ms_shape": 2, "bs_shape": 4, "K_P": 2, "K_I": 32}
    kind = {"angles": "rayleigh", "line_of_sight": 1, "settings": "hadamard", "gain_noise_db": 2}
    link = simulate(1, 30, seed=7, **sizes, **kind)
    found = estimate_channel(*link[:3], drift="gain", diagnose=False)
    overlap = torch.vdot(found.cascaded.flatten(), link.cascaded.flatten()).abs()
    error = 1 - (overlap / found.cascaded.norm() / link.cascaded.norm()) ** 2
    assert found.predicted_nmse > error / 4
