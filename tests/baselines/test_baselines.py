"""The published methods and the baselines, against the reference and dense algebra."""

import math

import pytest
import torch

from krosbl_torch import KroSBLError, KroSBLWarning, estimate_channel, simulate
from krosbl_torch.baselines import dense_sbl
from krosbl_torch.baselines.dsbl import split_axes
from krosbl_torch.evaluation import compare
from krosbl_torch.physics.arrays import Arrays
from krosbl_torch.physics.bases import Bases, written_out
from krosbl_torch.sbl import damping
from krosbl_torch.simulation.channels import SalehValenzuela
from krosbl_torch.simulation.scenario import Scenario, seeded
from tests.helpers import distance, kron_all, nmse_db
from tests.warned import undiagnosed

pytestmark = pytest.mark.filterwarnings("error::krosbl_torch.KroSBLWarning")


@pytest.mark.parametrize(
    ("tag", "method", "options"),
    [
        ("sbl5", "sbl", {"layers": 5, "tol": 0, "prune_relative": 1e-4}),
        ("sbl40", "sbl", {"layers": 40, "tol": 0, "prune_relative": 1e-4}),
        ("omp8", "omp", {"atoms": 8}),
        ("svd40", "svd", {"layers": 40, "tol": 0, "snr_db": 20}),
        ("svd5", "svd", {"layers": 5, "tol": 0, "snr_db": 19}),
        ("am40", "am", {"layers": 40, "tol": 0}),
        ("sweep40", "sweep", {"layers": 40, "tol": 0}),
    ],
)
def test_channels_match_the_reference(reference, tag, method, options):
    pilots = [reference[name] for name in ("Y", "X", "Theta", "noise_var")]
    found = estimate_channel(*pilots, method, grid=int(reference["N"]), **options)
    assert distance(found.channel(reference["Theta"].T), reference[f"{tag}_H"]) < 1e-8
    if method == "omp":
        assert (found.support == reference["omp8_support"]).all()


@pytest.mark.parametrize("layers", [5, 40])
def test_sbl_posterior_matches_the_reference(reference, layers):
    y, noise_var = torch.tensor(reference["Y"]).mT[None], torch.tensor(reference["noise_var"])
    factors = [torch.tensor(reference[f"Phi{j}"])[None] for j in (1, 2, 3)]
    found = dense_sbl.solve(y, factors, noise_var.view(1), layers, 0, 1e-4)
    assert distance(found.mean[0], reference[f"sbl{layers}_mean"]) < 1e-8
    assert distance(found.gamma[0], reference[f"sbl{layers}_gamma"]) < 1e-8


@pytest.fixture
def tiny():
    """One channel's pilots; its y, Φ and sensing matrix written out; the map from g to H."""
    drawn = simulate(1, 15, K_I=4, K_P=2, irs_shape=8, ms_shape=3, bs_shape=4, N=5)
    Y, X, Theta, noise_var, _ = (value[0] for value in drawn)
    X = X * torch.tensor([1, 0.8j]) + 0.1  # so that no two columns of Φ tie
    sensing = kron_all([Theta.T, X.T, torch.eye(4, dtype=Y.dtype)])
    A = kron_all([A[0] for A in written_out(Bases.of(Arrays.of(8, 3, 4), 5), Y)])
    return (Y, X, Theta, noise_var), Y.mT.flatten(), sensing, A


def test_sbl_is_the_textbook_iteration(tiny):
    pilots, y, sensing, A = tiny
    Phi, gamma = sensing @ A, torch.ones(125, dtype=torch.float64)

    def posterior(gamma):
        gain = (Phi * gamma).mH @ (
            pilots[3] * torch.eye(32).double() + (Phi * gamma) @ Phi.mH
        ).inverse()
        return gain @ y, gamma - (gain @ (Phi * gamma)).diagonal().real

    for _ in range(20):
        mean, variance = posterior(gamma * (gamma > 0.2 * gamma.max()))
        gamma = variance + mean.abs() ** 2
    assert gamma.count_nonzero() < 32  # so both of the solver's forms have run
    found = undiagnosed(*pilots, "sbl", grid=5, layers=20, tol=0, prune_relative=0.2)
    assert distance(found.cascaded.T.flatten(), A @ posterior(gamma)[0]) < 1e-9


def test_omp_is_the_textbook_iteration(tiny):
    pilots, y, sensing, A = tiny
    Phi, residual, chosen = sensing @ A, y, []
    for _ in range(6):
        chosen.append(int((Phi.mH @ residual).abs().argmax()))
        gains = Phi[:, chosen].pinverse() @ y
        residual = y - Phi[:, chosen] @ gains
    found = undiagnosed(*pilots, "omp", grid=5, atoms=6)
    assert distance(found.cascaded.T.flatten(), A[:, chosen] @ gains) < 1e-9


def test_ls_is_the_pseudo_inverse(tiny):
    pilots, y, sensing, A = tiny
    free, on_grid = (undiagnosed(*pilots, "ls", grid=grid).cascaded for grid in (None, 5))
    assert distance(free.T.flatten(), sensing.pinverse() @ y) < 1e-9
    assert distance(on_grid.T.flatten(), A @ (sensing @ A).pinverse() @ y) < 1e-9


def test_the_oracle_is_exact_without_noise_and_pays_for_five_gains_with_it():
    draw = Scenario(SalehValenzuela(Arrays.of(36, 6, 16))).draw(300, seeded(0, "test"))
    exact, noisy = (
        estimate_channel(*draw.at(snr)[:4], "oracle", cosines=draw.channels.rays.cosines).cascaded
        for snr in (math.inf, 20)
    )
    assert distance(exact, draw.at(20).cascaded) < 1e-12
    in_pilots = torch.einsum(
        "nmbl,nlk,nmp->nkbp", (noisy - exact).view(-1, 6, 16, 36), *draw[2:0:-1]
    )
    gains = in_pilots.abs().square().sum((1, 2, 3)) / draw.at(20).noise_var
    assert gains.mean() == pytest.approx(5, abs=0.4)


def test_each_of_dsbls_vectors_carries_the_pilots_noise():
    clean, noisy = (simulate(200, snr, irs_shape=36) for snr in (math.inf, 10))
    (true, _), (found, leftover) = split_axes(clean.Y.mT), split_axes(noisy.Y.mT)
    assert (leftover / noisy.noise_var).mean() == pytest.approx(1, abs=0.02)
    for a, b in zip(true, found, strict=True):
        aside = b.norm(dim=1) ** 2 - (a.conj() * b).sum(1).abs() ** 2 / a.norm(dim=1) ** 2
        assert (aside / noisy.noise_var).mean() / (a.shape[1] - 1) == pytest.approx(1, abs=0.1)


def test_coupling_by_hand():
    found = damping.couple(torch.tensor([[4.0, 1.0, 1.0, 1.0]]), 0.5)
    # The mixed second moments are 2.5, 1.75, 1 and 1.75.
    side = 4 / (2 / 1.75 + 1 / 2.5 + 1)
    assert distance(found[0], [2 / (1 / 2.5 + 1 / 1.75), side, 2 / (1 + 1 / 1.75), side]) < 1e-6


@pytest.mark.parametrize(
    ("method", "angles", "bound"),
    [
        ("svd", "grid", -35),
        ("am", "grid", -34),
        ("dsbl", "grid", -40),
        ("pc-krosbl", "adjacent", -37),
    ],
)
@pytest.mark.parametrize("known", [True, False])
def test_accuracy_at_20_db(method, angles, bound, known):
    *pilots, noise_var, truth = simulate(9, 20, irs_shape=36, angles=angles)
    found = estimate_channel(*pilots, noise_var if known else None, method)
    assert nmse_db(found.cascaded, truth).median() < bound
    assert (found.noise_var / noise_var).median() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", ["svd", "am", "sweep", "sbl", "omp"])
def test_published_settings_warn_of_a_scale_that_they_do_not_suit(tiny, method):
    (Y, X, Theta, noise_var), *_ = tiny
    with pytest.warns(KroSBLWarning) as caught:  # so few pilots are also reported as aliased
        estimate_channel(1e-4 * Y, X, Theta, 1e-8 * noise_var, method, grid=5)
    assert any("rescale Y" in str(warning.message) for warning in caught)


def test_lmmse_is_the_dense_linear_estimate():
    Y, X, Theta, noise_var, _ = simulate(1, 10, irs_shape=5, ms_shape=2, bs_shape=3, K_I=4, K_P=3)
    generator = torch.Generator().manual_seed(0)
    roots = [torch.randn(n, n, dtype=torch.complex128, generator=generator) for n in (5, 2, 3)]
    covariances = [root @ root.mH / 20 for root in roots]
    found = undiagnosed(Y, X, Theta, noise_var, "lmmse", covariances=covariances)
    S, C = kron_all([Theta[0].T, X[0].T, torch.eye(3).cdouble()]), kron_all(covariances)
    gain = C @ S.mH @ torch.linalg.inv(S @ C @ S.mH + noise_var * torch.eye(len(S)))
    assert distance(found.cascaded[0], (gain @ Y[0].mT.flatten()).view(5, 6).T) < 1e-9
    left = (C - gain @ S @ C).trace().real / C.trace().real
    assert found.predicted_nmse.item() == pytest.approx(left.item())
    for wrong, words in (
        (None, "needs covariances"),
        (covariances[::-1], r"sizes \[3, 2, 5\]"),
        (roots, "Hermitian"),
    ):
        with pytest.raises(KroSBLError, match=words):
            estimate_channel(Y, X, Theta, method="lmmse", covariances=wrong)


def test_evaluation_learns_the_covariances_of_a_sector():
    data = {"angles": "continuous", "sector": [0, 0.1], "irs_shape": 32, "bs_shape": 4, "K_I": 12}
    lmmse, ls = (
        r.metrics["nmse"] for r in compare(["lmmse", "ls"], data=data, snr_db=20, channels=4)
    )
    assert lmmse.max() < 0.03 < 0.3 < ls.min()
