"""Paths with Doppler shifts, against autograd and against pilots made from the definition."""

import math
from dataclasses import replace

import pytest
import torch

from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths import refinement
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.models.paths.problem import product_rule
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics.arguments import checked_measurement
from tests.helpers import distance
from tests.models.paths.test_mathematics import jacobian

NETWORK = PathNetwork(6)
TIMES = 1e6 + 1e-3 * torch.arange(24).double().div(2).floor()  # twelve frames of two settings


def walk(users=1, band=1, speed=200.0, direct=0.0, **link):
    """Return projected pilots at about 30 dB, and the channel (n, F, M·B, L) at any time."""
    generator = torch.Generator().manual_seed(0)

    def gaussian(*shape):
        return torch.randn(*shape, dtype=torch.complex128, generator=generator)

    frequencies = 28e9 + 1e6 * torch.arange(band).double()

    def waves(size, *shape):
        return (2j * gaussian(*shape, 1).real * torch.arange(size)).exp()

    H_bs = torch.einsum("pb,pl,pf->fbl", waves(4, 2), waves(16, 2), waves(band, 2))
    paths = torch.einsum("npm,npl,npf->npfml", *(waves(size, users, 2) for size in (2, 16, band)))
    shifts = speed * gaussian(users, 2).angle().cos()

    def channel(time):
        H_ms = torch.einsum("np,npfml->nfml", (1j * shifts * (time - TIMES[0])).exp(), paths)
        return (H_ms.unsqueeze(3) * H_bs.unsqueeze(1)).flatten(2, 3)

    Theta = gaussian(16, len(TIMES)).sgn()
    Y = torch.stack([channel(time) @ theta for time, theta in zip(TIMES, Theta.T, strict=True)], 2)
    Y = Y.unflatten(3, (2, 4)).mT + direct * gaussian(users, band, 1, 4, 2)
    Y = Y + 0.25 * gaussian(*Y.shape)
    Y = link["combiner"] @ Y if "combiner" in link else Y
    link |= {"frequencies": frequencies} if band > 1 else {}
    link |= {"times": TIMES, "shared_link": users > 1}
    given = Y.squeeze(1), torch.eye(2), Theta, None, (None,) * 3, 0.5
    pilots = checked_measurement(*given, **link)[0].to(torch.complex128).equalised()
    return pilots.without_direct() if direct else pilots, channel


@pytest.mark.parametrize("side", two_links.BOTH)
def test_the_columns_of_either_link_are_the_jacobian_of_the_dense_pilots(side):
    pilots = walk(band=2, direct=1.0, weights=torch.linspace(1, 3, 24))[0]
    view = PathView.of(replace(pilots, frequencies=torch.tensor([26e9, 30e9]).double()), False)
    links = PathNetwork(3).unfold(view).state
    times = (2 * (TIMES - TIMES[0]) / (TIMES[-1] - TIMES[0]) - 1).view(-1, 1, 1, 1)
    sent = pilots.sent[0] / pilots.Theta.norm()

    def dense(point):
        """The pilots (F, K, K_P, R), with the phases of the apertures' table."""
        matrices = []
        for each, axes in enumerate(map(view.axes, two_links.BOTH)):
            coordinates, gains, _ = (t[0, 0, 0, 0] for t in links.link(each).paths)
            coordinates = point.view(-1, len(gains)).T if each == side else coordinates
            surface, *shift, end, delay = coordinates.T.unsqueeze(2)
            ratios = axes[0].aperture.stretch.view(-1, 1, 1)
            turns = shift[0] * times if shift else 0 * times
            common = gains.unsqueeze(1) * (1j * (ratios * turns + (1 - ratios) * delay)).exp()
            a, b = (
                (1j * ratios * step * (torch.arange(size) - (size - 1) / 2)).exp()
                for step, size in ((surface, 16), (end, (2, 4)[each]))
            )
            matrices.append(torch.einsum("kfpe,fpl->kfel", common * b, a))
        each = torch.einsum("lk,kfml,kfbl->kfmb", sent, *matrices)
        return torch.einsum("jk,kfmb->fjmb", pilots.mixing[0], each) / math.sqrt(2 * 2 * 4)

    def as_measured(point):
        return two_links.as_measured(view, dense(point), side, None).flatten()

    coordinates, gains, _ = links.link(side).paths
    point = coordinates.mT.flatten()
    assert distance((view.y - two_links.residual(view, links))[0, 0, 0], dense(point)) < 1e-9
    _, problem, unit, _ = two_links.conditioned(view, links, side, 4)
    first, later = problem.columns(coordinates, derivatives=True)
    mine, theirs = product_rule(first, later)
    columns = first[..., mine, :, :, None] * later[..., theirs, :, None, :]
    columns = (unit * gains)[0, 0, 0, 0].view(-1, 1, 1) * columns[0, 0, 0, :, 1:]
    found = columns.flatten(1, 2).transpose(0, 1).flatten(1).T
    assert distance(found, jacobian(as_measured, point)) < 1e-9

    irs = problem.axes[0]
    if side == two_links.STATION:
        seen, columns = problem.y.mT, irs.columns(coordinates[..., :1], False).squeeze(-3)
        back = irs.adjoint(seen, torch.Size((1, 1, 1, 2)))
        assert (
            distance(irs.aperture.response(coordinates[..., :1]) @ back.mH, columns @ seen.mH)
            < 1e-9
        )


EVERYTHING = {
    "users": 2,
    "band": 3,
    "direct": 30.0,
    "weights": (torch.arange(24) != 5).double(),
    "combiner": torch.fft.fft(torch.eye(4).double()) + torch.eye(4),
}


@pytest.mark.parametrize("link", [{}, EVERYTHING])
def test_a_moving_user_is_followed_and_predicted(link):
    pilots, channel = walk(**link)
    found = NETWORK.estimate(pilots)
    error = distance(found.cascaded, channel(TIMES[-1])) ** 2
    assert error < 1e-3
    assert error / 4 < found.predicted_nmse.mean() < 4 * error
    assert distance(channel(TIMES[0]), channel(TIMES[-1])) > 0.5
    for lag in (-0.011, 0.002):
        later = found._motion.at(torch.tensor([[lag]]).double())[:, 0]
        assert distance(later, channel(TIMES[-1] + lag)) ** 2 < 2e-3


def test_refinement_finds_the_moving_paths_that_a_short_pass_missed():
    pilots, channel = walk()
    view, network = PathView.of(pilots, False), PathNetwork(2)
    links = network.first_pass(view).links
    links = refinement.refined(NETWORK, view, links)
    found = network.read_out(view, links).cascaded.view(1, 1, 8, 16)
    assert distance(found, channel(TIMES[-1])) ** 2 < 1e-3


def test_times_cost_a_still_user_nothing():
    pilots = walk(speed=0.0)[0]
    plain = NETWORK.estimate(replace(pilots, times=None))
    for times in (pilots.times, 0 * pilots.times):
        found = NETWORK.estimate(replace(pilots, times=times))
        assert torch.equal(found.cascaded, plain.cascaded)
        assert distance(found._motion.at(torch.ones(1, 1))[:, 0], plain.cascaded) < 1e-6
        assert found._motion.spreads.isfinite().all()
