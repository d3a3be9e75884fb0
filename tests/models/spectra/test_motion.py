"""Users who move: the E-step against dense algebra, prediction and chosen settings."""

import math

import numpy as np
import pytest
import torch

from krosbl_torch import KroSBLError, KroSBLWarning, estimate_channel, simulate
from krosbl_torch.models.spectra.doppler import infer_moving
from krosbl_torch.models.spectra.grids import Grid
from krosbl_torch.physics.beamforming import most_informative
from tests.estimation.tracking.walks import SMALL, Radio
from tests.helpers import distance, mean_db

SPECTRA = {"method": "unfolded-spectra", "diagnose": False}


@pytest.mark.parametrize("mixed", [False, True])
def test_the_moving_posterior_is_that_of_the_dense_model(mixed):
    generator, grid, (L, K, V) = torch.Generator().manual_seed(0), Grid(2, 3), (6, 5, 3)
    other, sent, mixing, y = (
        torch.randn(shape, dtype=torch.complex128, generator=generator)
        for shape in ((2, L), (K, L), (K - 1, K), (1, 2, K - mixed))
    )
    gamma, delta, phases = (
        torch.rand(shape, dtype=torch.float64, generator=generator)
        for shape in (grid.shape, (1, V), (K, V))
    )
    waves, mixing = torch.exp(6j * phases), mixing if mixed else None
    found = infer_moving(grid, True, other, y, gamma, delta, waves, sent, mixing)

    steps = (torch.outer(torch.arange(n), torch.arange(2 * n)).double() / n for n in (2, 3))
    A = torch.kron(*(torch.exp(1j * math.pi * each) for each in steps))
    C = (A * gamma.flatten()) @ A.mH
    S = torch.einsum("bl,kl,kv->bkvl", other, sent, waves).flatten(2)  # takes all V components
    S, prior = (mixing @ S if mixed else S).flatten(0, 1), torch.kron(delta[0].diag(), C)
    precision = torch.linalg.inv(S @ prior @ S.mH + torch.eye(len(S)))
    z, seen = S.mH @ precision @ y.flatten(), S.view(-1, V, L) @ A
    error = (prior - prior @ S.mH @ precision @ S @ prior).view(V, L, V, L)
    q = (z.view(V, L) @ A.conj()).abs().square()
    s = torch.einsum("rva,rs,sva->va", seen.conj(), precision, seen).real
    parts, errors = (prior @ z).view(1, V, L), error.diagonal(0, 1, 3).mean(2)
    wanted = parts, errors[None], q @ gamma.flatten(), s @ gamma.flatten()
    assert max(map(distance, found.course, wanted)) < 1e-9
    assert max(distance(a.flatten(), delta[0] @ b) for a, b in ((found.q, q), (found.s, s))) < 1e-9
    then = torch.einsum("v,vlwm,w->lm", waves[1], error, waves[1].conj())
    assert (
        distance(grid.covariance(gamma) * delta.sum() - found.explained.at(waves[1:2]), then) < 1e-9
    )


def test_times_undo_the_motion_and_the_forecast_grows_with_the_horizon():
    link = simulate(3, 25, **SMALL, K_I=32, frames=8, speed=0.05)
    pilots = link.Y.cfloat(), link.X, link.Theta
    found = estimate_channel(*pilots, times=1e9 + link.times / 100, **SPECTRA)
    still = estimate_channel(*pilots, **SPECTRA)
    assert mean_db(found.cascaded, link.cascaded) < mean_db(still.cascaded, link.cascaded) - 8
    assert mean_db(found.at(time=1e9 + 0.03).cascaded, link.cascaded_at(3)) < -18
    assert distance(found.at(time=1e9 + 0.07).cascaded, found.cascaded) < 1e-4
    with pytest.warns(KroSBLWarning, match="do not reach this far"):
        ahead = [found.at(time=1e9 + frame / 100).predicted_nmse for frame in (7, 8, 10, 99)]
    assert (torch.stack(ahead).diff(dim=0) > 0).all()
    assert (ahead[-1] == 1).all()


def test_a_still_user_keeps_the_blend_of_both_networks():
    link = simulate(4, 20, **SMALL | {"irs_shape": 32}, K_I=16)
    plain, timed = (estimate_channel(*link[:3], times=t, diagnose=False) for t in (None, range(16)))
    assert (timed.blend.amin(1) > 0.1).any()
    assert mean_db(timed.cascaded, link.cascaded) < mean_db(plain.cascaded, link.cascaded) + 0.5
    assert distance(timed.at(time=15).cascaded, timed.cascaded) < 1e-6


def test_motion_with_a_direct_path_weights_a_combiner_and_a_band():
    extras = {"direct_db": 5, "rf_chains": 4, "subcarriers": 2}
    link = simulate(2, 25, **SMALL, **extras, K_I=32, frames=8, speed=0.05)
    Y, weights = link.Y.cfloat().numpy(), np.linspace(1, 2, 32) * (np.arange(32) != 5)
    Y[:, :, 5] = np.nan
    told = {"combiner": link.combiner, "frequencies": link.frequencies, "times": link.times}
    found = estimate_channel(Y, link.X, link.Theta, weights=weights, **told, **SPECTRA)
    assert mean_db(torch.tensor(found.cascaded), link.cascaded) < -16
    assert distance(torch.tensor(found.direct), link.direct) < 0.1
    both = found.at(link.frequencies, time=[7, 2])
    assert mean_db(torch.tensor(both.cascaded[1:]), link.cascaded_at(2)[1:]) < -16
    assert found.next_settings(3).shape == (2, 16, 3)


@pytest.mark.parametrize("options", [{"method": "ls"}, {"method": "nomp"}, {"drift": "phase"}])
def test_what_knows_no_motion_refuses_times(options):
    with pytest.raises(KroSBLError, match="times"):
        estimate_channel(*simulate(1, **SMALL, K_I=4)[:3], times=range(4), **options)


def test_each_chosen_setting_measures_the_largest_error_that_is_left():
    directions = torch.fft.fft(torch.eye(4, dtype=torch.complex64))[[1, 2]]
    G = (directions.T * torch.tensor([100, 10])) @ directions.conj()
    chosen = most_informative(G[None], torch.tensor([[0, 1, 2, 4.0]] * 2), 2, torch.zeros(1))[0]
    assert distance((directions @ chosen.cfloat()).abs(), 4 * torch.eye(2)) < 1e-6


def test_chosen_settings_beat_random_ones_for_a_user_who_stands_still():
    radio = Radio()
    Y, X, Theta = radio.send(0.5 * radio.random(12), 0)
    chosen = estimate_channel(Y, X, Theta, **SPECTRA).next_settings(8, bits=1)
    assert distance(chosen.square(), torch.full_like(chosen, 0.25)) < 1e-6
    errors = []
    for more in (chosen, 0.5 * radio.random(8).expand(2, -1, -1)):
        both = (
            torch.cat([Y, radio.send(more, 0)[0]], 1),
            X,
            torch.cat([Theta.expand(2, -1, -1), more], 2),
        )
        errors.append(mean_db(estimate_channel(*both, **SPECTRA).cascaded, radio.channel(0)))
    assert errors[0] < errors[1] - 1


@pytest.mark.parametrize(("first", "step"), [(1.8e9, 1.0), (1e4, 4e-4)])
def test_times_that_single_precision_has_rounded_away_are_refused(first, step):
    link = simulate(1, **SMALL, K_I=12, frames=4, speed=0.05)
    times = first + step * link.times
    found, plain = (estimate_channel(*link[:3], times=t, **SPECTRA) for t in (times, link.times))
    assert distance(found.cascaded, plain.cascaded) < 1e-3
    with pytest.raises(KroSBLError, match="double precision"):
        estimate_channel(*link[:3], times=times.float(), **SPECTRA)
