"""Awkward numbers, in both precisions."""

import math
from collections import defaultdict
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from krosbl_torch import KroSBLError, KroSBLWarning, estimate_channel, nmse, simulate
from krosbl_torch.estimation.methods import METHODS
from krosbl_torch.models.checkpoints import SHIPPED
from tests.helpers import distance, nmse_db
from tests.warned import undiagnosed

pytestmark = pytest.mark.filterwarnings("error::krosbl_torch.KroSBLWarning")

MATCHED = {"init": "matched", "layers": 30}
SCALE_FREE = [("auto", {}), *((name, {}) for name in SHIPPED), ("svd", MATCHED), ("am", MATCHED)]
SCALE_FREE += [("fixed-point", {"grid": 18, "layers": 30})]
SHORT = {"layers": 8, "grid": 6}
PUBLISHED = [(name, SHORT) for name in ("svd", "am", "sweep", "sbl", "dsbl", "pc-krosbl")]
PUBLISHED += [("omp", {}), ("nomp", {}), ("ls", {}), ("als", {"layers": 3})]

both = pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64], ids=["64", "32"])


def each(methods):
    return pytest.mark.parametrize(("method", "options"), methods, ids=[m for m, _ in methods])


def sample(dtype=torch.complex128, snr_db=20, count=2, seed=3, K_I=14):
    Y, X, Theta, noise_var, truth = simulate(count, snr_db, seed=seed, K_I=K_I, irs_shape=18)
    return Y.to(dtype), X.to(dtype), Theta.to(dtype), noise_var, truth


def tolerance(dtype):
    return 1e-6 if dtype == torch.complex128 else 3e-3


@cache
def awkward(dtype):
    Y, X, Theta, noise_var, _ = sample(dtype, count=1)
    noise = Y - sample(dtype, math.inf, 1)[0]
    repeated, zeroed = [0, 1] * 7, torch.arange(14) < 2
    return {
        "zero": (0 * Y, X, Theta, noise_var),
        "zero, unknown noise": (0 * Y, X, Theta, None),
        "zero, no noise": (0 * Y, X, Theta, 0),
        "noise": (noise, X, Theta, noise_var),
        "noise, unknown": (noise, X, Theta, None),
        "noiseless": (Y - noise, X, Theta, 0),
        "tiny": (1e-12 * Y, X, Theta, 1e-24 * noise_var),
        "huge": (1e9 * Y, X, Theta, 1e18 * noise_var),
        "rescaled": (Y, 1e-5 * X, 1e4 * Theta, noise_var),
        "repeated settings": ((Y - noise)[:, repeated] + noise, X, Theta[..., repeated], noise_var),
        "zero settings": (
            (Y - noise) * zeroed[:, None, None] + noise,
            X,
            Theta * zeroed,
            noise_var,
        ),
        "X of rank one": ((Y - noise)[..., [0] * 6] + noise, X[..., [0] * 6], Theta, noise_var),
        "X zero": (noise, 0 * X, Theta, noise_var),
    }


def stacked(cases):
    """Join cases of one channel each, all with a noise variance or all without, into one batch."""
    Y, X, Theta, noise_var = zip(*cases, strict=True)
    known = noise_var[0] is not None
    variances = torch.tensor([float(v) for v in noise_var], dtype=torch.float64) if known else None
    return torch.cat(Y), torch.cat(X), torch.cat(Theta), variances


@pytest.mark.usefixtures("in_double")
@both
@each(SCALE_FREE)
def test_scale_changes_only_the_scale(method, options, dtype):
    Y, X, Theta, noise_var, _ = sample(dtype)
    scales = [(1, 1, 1), (1e-12, 1, 1), (1e9, 1, 1), (1, 1e-5, 1e4)]
    cases = [(y * Y, x * X, theta * Theta, y**2 * noise_var) for y, x, theta in scales]
    found = estimate_channel(
        *map(torch.stack, zip(*cases, strict=True)), method, **options
    ).cascaded
    assert found.dtype == dtype
    for cascaded, (y, x, theta) in zip(found, scales, strict=True):
        assert distance(cascaded.cdouble() * x * theta / y, found[0]) < tolerance(dtype)


@both
@each(SCALE_FREE)
def test_silence_and_noise_give_nothing(method, options, dtype):
    for names in (["zero", "zero, no noise", "noise"], ["zero, unknown noise", "noise, unknown"]):
        pilots = stacked(awkward(dtype)[name] for name in names)
        found = undiagnosed(*pilots, method, **options)
        # Least squares keeps all of the noise, and is exactly zero for silence.
        keeps_all = undiagnosed(*pilots, "ls").cascaded
        assert (found.cascaded.norm(dim=(1, 2)) <= keeps_all.norm(dim=(1, 2)) / 10).all(), names
        assert found.noise_var.isfinite().all()


@both
@each([pair for pair in SCALE_FREE if pair[0] != "am"] + [("am", {"init": "matched"})])
def test_no_noise_gives_the_exact_channel(method, options, dtype):
    *pilots, _, truth = sample(dtype, math.inf)
    options = options | ({"layers": 150, "tol": 0} if "init" in options else {})
    if method == "unfolded-fine":
        options = {"grid": 18}  # where the channel is; between grid points nothing is exact
    found = estimate_channel(*pilots, 0, method, **options)
    exact = -90 if method in ("unfolded-paths", "unfolded-spectra") else -120  # of fixed depth
    assert nmse_db(found.cascaded, truth).max() < (exact if dtype == torch.complex128 else -70)


@both
@each(SCALE_FREE)
def test_blind_pilots_are_admitted(method, options, dtype):
    names = ["repeated settings", "zero settings", "X of rank one", "X zero"]
    pilots = stacked(awkward(dtype)[name] for name in names)
    with pytest.warns(KroSBLWarning, match="settings are aliased"):
        found = estimate_channel(*pilots, method, **options)
    assert found.cascaded.isfinite().all()
    errors = nmse(found.cascaded, sample(count=1)[4].expand(4, -1, -1))
    assert (found.predicted_nmse > (errors / 3).clamp_max(0.1)).tolist() == [True] * 4


@both
@each(PUBLISHED)
def test_published_methods_stay_finite(method, options, dtype):
    groups = defaultdict(list)
    for pilots in awkward(dtype).values():
        # One channel far from unit power would take its whole batch to double precision.
        near_unit_power = bool(1e-3 <= pilots[0].abs().square().mean() <= 1e3)
        groups[pilots[3] is None, near_unit_power].append(pilots)
    for cases in groups.values():
        found = undiagnosed(*stacked(cases), method, **options)
        assert found.cascaded.isfinite().all()
        assert found.noise_var.isfinite().all()


@pytest.mark.parametrize(("index", "name"), list(enumerate(["Y", "X", "Theta", "noise_var"])))
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_one_bad_channel_is_named(index, name, value):
    pilots = list(sample(count=4)[:4])
    pilots[index][(2, 0, 0, 0)[: pilots[index].ndim]] = value
    with pytest.raises(KroSBLError, match=f"{name} holds NaN or infinity at batch index 2"):
        estimate_channel(*pilots)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "oracle"])
def test_an_empty_batch(method):
    options = {"grid": 4, "layers": 2} if method == "sbl" else {}
    options |= {"covariances": [*map(torch.eye, (18, 6, 16))]} if method == "lmmse" else {}
    pilots = sample(K_I=18) if method == "block-rank-one" else sample()  # it needs K_I ≥ L
    found = estimate_channel(*(value[:0] for value in pilots[:4]), method, **options)
    assert found.cascaded.shape == (0, 96, 18)
    assert found.noise_var.shape == (0,)


@each([(name, {}) for name in ("unfolded", "unfolded-paths", "unfolded-spectra")])
def test_any_memory_layout(method, options):
    arrays = [value.numpy() for value in sample()[:4]]
    plain = estimate_channel(*arrays, method, **options).cascaded
    for change in (
        lambda a: np.broadcast_to(a, a.shape),
        lambda a: np.repeat(a[..., ::-1], 2, -1)[..., ::-2],
        lambda a: a.astype(a.dtype.newbyteorder(">")),
    ):
        found = estimate_channel(*map(change, arrays), method, **options).cascaded
        assert isinstance(found, np.ndarray)
        assert distance(found, plain) < 1e-9


# A random seed may draw a channel that a method loses, so these ask for no diagnosis.
methods, seeds = st.sampled_from(SCALE_FREE), st.integers(0, 1000)


@given(methods, seeds, st.floats(-12, 9), st.floats(-4, 4), st.booleans())
def test_property_scale(entry, seed, y_decades, x_decades, known):
    (method, options), (Y, X, Theta, noise_var, _) = entry, sample(seed=seed)
    plain, scaled = (
        undiagnosed(
            y * Y, x * X, Theta, y**2 * noise_var if known else None, method, **options
        ).cascaded
        * x
        / y
        for y, x in [(1, 1), (10**y_decades, 10**x_decades)]
    )
    assert distance(scaled, plain) < 1e-6


@pytest.mark.usefixtures("in_double")
@given(methods, seeds, st.integers(0, 3))
def test_property_batch(entry, seed, index):
    (method, options), pilots = entry, sample(count=4, seed=seed)[:4]
    whole = undiagnosed(*(v.unflatten(0, (2, 2)) for v in pilots), method, **options).cascaded
    alone = undiagnosed(*(v[index] for v in pilots), method, **options).cascaded
    assert distance(whole[divmod(index, 2)], alone) < 1e-6


@given(methods, seeds)
def test_property_dtype(entry, seed):
    method, options = entry
    single, double = (
        undiagnosed(*sample(dtype, seed=seed)[:4], method, **options).cascaded
        for dtype in (torch.complex64, torch.complex128)
    )
    assert (single.dtype, double.dtype) == (torch.complex64, torch.complex128)
    assert distance(single, double) < 5e-3
