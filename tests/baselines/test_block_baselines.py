"""`als` and `block-rank-one` on wired and coupled surfaces, against dense algebra."""

import numpy as np
import pytest

from krosbl_torch import KroSBLError, estimate_channel

KINDS = ["reciprocal", "general", "full", "coupled"]


class Case:
    """Rayleigh links, pilots under K settings, and the true channel under 16 other settings."""

    def __init__(self, kind, K, snr_db=25, L=8, B=3, M=2, K_P=2, n=4, direct=False):
        self.rng, self.L = np.random.default_rng(0), L
        self.G = {"reciprocal": 4, "general": 2, "full": L}.get(kind, 1)
        self.told = {} if self.G == 1 else {"theta_as": "matrices"}
        self.S = np.zeros((L, L))
        if kind == "coupled":
            self.S = self.normal(L, L)
            self.S = 0.6 * (self.S + self.S.T) / np.linalg.norm(self.S + self.S.T, 2)
            self.told = {"mutual_coupling": self.S}
        self.H_bs, self.H_ms = self.normal(n, B, L), self.normal(n, L, M)
        self.direct = direct * self.normal(n, 1, B, M)
        self.X = np.linalg.qr(self.normal(max(M, K_P), max(M, K_P)))[0][:M, :K_P]
        (self.Theta, self.sent), (self.theta, self.unseen) = (self.draw(k, kind) for k in (K, 16))
        clean = (self.direct + self.under(self.sent, self.H_bs, self.H_ms)) @ self.X
        self.noise_var = np.mean(abs(clean) ** 2) / 10 ** (snr_db / 10)
        self.Y = clean + self.noise_var**0.5 * self.normal(*clean.shape)

    def normal(self, *shape):
        return self.rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5

    def draw(self, K, kind):
        """Return K settings as a caller gives them, and as dense matrices."""
        L, G = self.L, self.G
        Q = np.linalg.qr(self.normal(K, L // G, G, G))[0]
        Q = Q * np.exp(2j * np.pi * self.rng.random((K, L // G, 1, G)))
        blocks = Q if kind == "general" else Q @ Q.swapaxes(2, 3)
        loads = np.einsum("kgij,gh->kgihj", blocks, np.eye(L // G)).reshape(K, L, L)
        given = blocks.reshape(K, L, G).transpose(1, 2, 0)
        return given[:, 0] if G == 1 else given, np.linalg.solve(np.eye(L) - loads @ self.S, loads)

    @staticmethod
    def under(settings, H_bs, H_ms):
        return H_bs[:, None] @ settings @ H_ms[:, None]

    def estimate(self, method="als", **more):
        given = {"Y": self.Y, "X": self.X, "Theta": self.Theta, "noise_var": self.noise_var}
        return estimate_channel(method=method, diagnose=False, **given | self.told | more)

    def errors(self, found, scale=1):
        truth = self.under(self.unseen, self.H_bs, self.H_ms)
        error = self.under(self.unseen, *found.links) / scale - truth
        return np.sum(abs(error) ** 2, (1, 2, 3)) / np.sum(abs(truth) ** 2, (1, 2, 3))


def db(values):
    return 10 * np.log10(np.mean(values))


@pytest.mark.parametrize("kind", ["diagonal", *KINDS])
def test_als_recovers_noiseless_links(kind):
    case = Case(kind, 14, snr_db=300, K_P=3, n=2)
    found = case.estimate(tol=1e-7, layers=300)
    assert case.errors(found).max() < 1e-10
    cascaded = np.einsum("nbl,nlm->nmbl", *found.links).reshape(2, -1, 8)
    np.testing.assert_allclose(found.cascaded, cascaded, atol=1e-10)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_als_keeps_only_the_noise_of_its_unknowns_and_forecasts_it(kind, known):
    case = Case(kind, 20, n=8)
    found = case.estimate(**{} if known else {"noise_var": None})
    # Least squares with 40 unknowns and 120 random equations has this error.
    assert db(case.errors(found)) < -25 + db(40 / (120 - 40)) + 1.5
    assert db(found.predicted_nmse) == pytest.approx(db(case.errors(found)), abs=1.5)
    assert np.mean(found.noise_var) == pytest.approx(case.noise_var, rel=0.2)


@pytest.mark.parametrize("noise", [{}, {"noise_var": None}])
def test_a_fit_that_has_not_converged_shows_in_the_forecast(noise):
    case = Case("reciprocal", 10, snr_db=40)
    found = case.estimate(layers=1, **noise)
    assert case.errors(found).min() > 0.05
    assert (found.predicted_nmse > case.errors(found).clip(max=1) / 3).all()


def test_repeated_settings_and_links_of_rank_one_show_in_the_forecast():
    case = Case("reciprocal", 12)
    again = np.arange(12) % 3
    noise = case.noise_var**0.5 * case.normal(*case.Y.shape)
    found = case.estimate(Y=case.Y[:, again] + noise, Theta=case.Theta[..., again])
    assert found.predicted_nmse.min() > 0.2
    Y = case.under(case.sent, case.H_bs[:, [0, 0, 0]], case.H_ms[..., [0, 0]]) @ case.X
    assert case.estimate(Y=Y + noise).predicted_nmse.min() > 0.1


@pytest.mark.parametrize("kind", ["diagonal", "general", "coupled"])
def test_a_known_station_gives_dense_least_squares(kind):
    case = Case(kind, 4, n=24)
    plain = case.estimate(H_bs=case.H_bs, ridge=0)
    sensing = (case.H_bs[:, None] @ case.sent).reshape(24, -1, 8)
    expected = np.linalg.pinv(sensing) @ case.Y.reshape(24, -1, 2) @ np.linalg.inv(case.X)
    np.testing.assert_allclose(plain.links.H_ms, expected, atol=1e-9)
    np.testing.assert_array_equal(plain.links.H_bs, case.H_bs)
    found = case.estimate(H_bs=case.H_bs)
    assert db(found.predicted_nmse) == pytest.approx(db(case.errors(found)), abs=1.5)


def test_a_known_station_restores_the_antennas_that_a_combiner_hides():
    case = Case("reciprocal", 10, snr_db=100)
    W = case.normal(1, 3)
    found = case.estimate(Y=W @ case.Y, combiner=W, H_bs=case.H_bs)
    assert max(case.errors(found).max(), found.predicted_nmse.max()) < 1e-7


@pytest.mark.parametrize("kind", ["diagonal", "general"])
def test_block_rank_one_is_least_squares_and_an_svd_of_each_block(kind):
    case = Case(kind, 20, snr_db=10, n=1)
    H_bs, H_ms = (H[0] for H in case.estimate("block-rank-one").links)
    ends = (case.Y[0] @ np.linalg.inv(case.X)).reshape(20, -1)
    free = np.linalg.lstsq(case.Theta.reshape(-1, 20).T, ends, rcond=None)[0]
    G = case.G
    for index, block in enumerate(free.reshape(-1, G, G, 3, 2)):
        U, values, Vh = np.linalg.svd(block.transpose(2, 0, 1, 3).reshape(3 * G, 2 * G))
        group = slice(G * index, G * index + G)
        expected = values[0] * np.outer(U[:, 0], Vh[0])
        np.testing.assert_allclose(np.outer(H_bs[:, group], H_ms[group]), expected, atol=1e-7)


@pytest.mark.parametrize(("B", "M"), [(3, 2), (1, 1)])
def test_block_rank_one_needs_only_the_symmetric_entries_of_reciprocal_settings(B, M):
    case = Case("reciprocal", 20, snr_db=300, B=B, M=M, K_P=M, n=2)
    assert case.errors(case.estimate("block-rank-one")).max() < 1e-10


@pytest.mark.parametrize("kind", ["diagonal", "general", "reciprocal"])
def test_block_rank_one_forecasts_its_error(kind):
    case = Case(kind, 30, n=16)
    found = case.estimate("block-rank-one", noise_var=None)
    assert db(found.predicted_nmse) == pytest.approx(db(case.errors(found)), abs=1.5)
    assert np.mean(found.noise_var) == pytest.approx(case.noise_var, rel=0.15)


@pytest.mark.parametrize("method", ["als", "block-rank-one"])
def test_a_direct_path_tiny_single_precision_and_zeros(method):
    case = Case("reciprocal", 30, snr_db=60, n=2, direct=True)
    Y = (1e-25 * case.Y).astype(np.complex64)
    places = case.rng.random((8, 2))
    found = case.estimate(method, Y=Y, noise_var=None, direct=True, irs_positions=places)
    assert found.links.H_bs.dtype == np.complex64
    truth = case.direct + case.under(case.unseen, case.H_bs, case.H_ms)
    np.testing.assert_allclose(1e25 * found.channel(case.theta[..., 0]), truth[:, 0], atol=0.03)
    nothing = case.estimate(method, Y=0 * case.Y)
    assert not nothing.cascaded.any()
    assert (nothing.predicted_nmse == 1).all()


@pytest.mark.parametrize("method", ["als", "block-rank-one"])
def test_each_subcarrier_gets_its_own_links(method):
    case = Case("general", 20, snr_db=60, n=2)
    with pytest.warns(UserWarning, match="each subcarrier alone"):
        found = case.estimate(method, frequencies=[1e9, 1.01e9])
    assert case.errors(found).max() < 1e-5


@pytest.mark.parametrize(
    ("kind", "K", "method", "message"),
    [
        ("reciprocal", 6, "als", "K_I of at least 7"),
        ("coupled", 6, "als", "K_I of at least 7"),
        ("reciprocal", 19, "block-rank-one", "at least 20 .* reciprocal groups of 4"),
        ("general", 15, "block-rank-one", "at least 16 .* in groups of 2"),
        ("diagonal", 7, "block-rank-one", "at least 8"),
        ("coupled", 70, "block-rank-one", "cannot take mutual_coupling"),
    ],
)
def test_too_few_settings_are_refused(kind, K, method, message):
    with pytest.raises(KroSBLError, match=message):
        Case(kind, K).estimate(method)


def test_other_refusals():
    case = Case("general", 20)
    with pytest.raises(KroSBLError, match="only 10 of the 20 are independent"):
        case.estimate("block-rank-one", Theta=case.Theta[..., np.arange(20) % 10])
    with pytest.raises(KroSBLError, match="K_I of at least 3"):
        case.estimate(Y=case.Y[:, :2], Theta=case.Theta[..., :2], H_bs=case.H_bs)
    with pytest.raises(KroSBLError, match="starts must be"):
        case.estimate(starts=0)


@pytest.mark.parametrize("more", [{}, {"method": "block-rank-one"}, {"H_bs": np.ones((3, 8))}])
def test_an_empty_batch(more):
    case = Case("general", 20)
    found = case.estimate(Y=case.Y[:0], **more)
    assert found.links.H_ms.shape == (0, 8, 2)
    assert found.best_setting().shape == (0, 8, 2)
